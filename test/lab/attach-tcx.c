/* attach-tcx OBJECT INTERFACE...: puts the object's program at the tail of TCX ingress, as Cilium does,
 * and keeps it there until it is killed. */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <net/if.h>
#include <stdio.h>
#include <unistd.h>

enum { TCX_INGRESS = 46 };

int main(int count, char **arguments) {
  struct bpf_object *object = bpf_object__open(arguments[1]);
  if (!object || bpf_object__load(object)) return 1;
  int program = bpf_program__fd(bpf_object__next_program(object, NULL));
  for (int i = 2; i < count; i++)
    if (bpf_link_create(program, if_nametoindex(arguments[i]), (enum bpf_attach_type)TCX_INGRESS, NULL) < 0)
      return 1;
  fputs("attached\n", stderr);
  return pause();
}
