/* Prints how many programs are at TCX on the interfaces of this network namespace. tc does not show them. */
#include <bpf/bpf.h>
#include <net/if.h>
#include <stdio.h>

enum { TCX_INGRESS = 46, TCX_EGRESS = 47 };

int main(void) {
  unsigned total = 0;
  for (struct if_nameindex *link = if_nameindex(); link->if_index; link++) {
    for (int hook = TCX_INGRESS; hook <= TCX_EGRESS; hook++) {
      __u32 flags, count = 0;
      if (bpf_prog_query((int)link->if_index, (enum bpf_attach_type)hook, 0, &flags, NULL, &count)) return 1;
      total += count;
    }
  }
  printf("%u\n", total);
  return 0;
}
