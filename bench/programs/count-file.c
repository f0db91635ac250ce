/* count-file FILE: the floor of a replay. A libpcap loop that only counts the packets, and prints their
 * number. */
#include <pcap/pcap.h>
#include <stdio.h>

static void count(u_char *total, const struct pcap_pkthdr *header, const u_char *bytes) {
  (void)header, (void)bytes;
  ++*(unsigned long long *)total;
}

int main(int argc, char **argv) {
  char error[PCAP_ERRBUF_SIZE] = "usage: count-file FILE";
  pcap_t *file = argc == 2 ? pcap_open_offline(argv[1], error) : NULL;
  if (!file) return fprintf(stderr, "%s\n", error), 1;
  unsigned long long total = 0;
  if (pcap_loop(file, -1, count, (u_char *)&total) != 0) return fprintf(stderr, "%s\n", pcap_geterr(file)), 1;
  printf("%llu\n", total);
  return 0;
}
