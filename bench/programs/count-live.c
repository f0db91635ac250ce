/* count-live INTERFACE: the least that a meter on libpcap can do. At SIGTERM it prints how many packets it
 * got. */
#include <pcap/pcap.h>
#include <signal.h>
#include <stdio.h>

static pcap_t *pcap;

static void stop(int signal) {
  (void)signal;
  pcap_breakloop(pcap);
}

static void count(u_char *packets, const struct pcap_pkthdr *header, const u_char *data) {
  (void)header, (void)data;
  ++*(long *)packets;
}

int main(int argc, char **argv) {
  char error[PCAP_ERRBUF_SIZE];
  struct bpf_program filter;
  if (argc != 2 || !(pcap = pcap_create(argv[1], error))) return 2;
  pcap_set_snaplen(pcap, 128);
  pcap_set_buffer_size(pcap, 16 << 20);
  pcap_set_timeout(pcap, 100);
  /* Without a filter the kernel copies whole packets. */
  if (pcap_activate(pcap) < 0 || pcap_compile(pcap, &filter, "", 1, 0) || pcap_setfilter(pcap, &filter))
    return pcap_perror(pcap, "count-live"), 1;
  signal(SIGTERM, stop);
  fputs("counting\n", stderr);
  long packets = 0;
  pcap_loop(pcap, -1, count, (u_char *)&packets);
  printf("%ld\n", packets);
  return 0;
}
