#include "ring.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

/* IPv6 in Geneve with options in IPv6, and the start of a TCP header. No payload to speak of. */
enum { SNAP_LENGTH = 208 };
enum { RESERVED_ETHERTYPE = 0xffff };

/* libpcap says which way a packet went only on its `any` device, and refuses an interface that is down.
 * So the ring is opened on `any` for an EtherType that no packet has, and then bound to the interface. */
static int activate(pcap_t *ring, uint32_t interface, int bytes, struct failure *failure) {
  pcap_set_snaplen(ring, SNAP_LENGTH);
  pcap_set_buffer_size(ring, bytes);
  pcap_set_timeout(ring, RING_TIMEOUT_MS);
  pcap_set_protocol_linux(ring, RESERVED_ETHERTYPE);
  int status = pcap_activate(ring);
  if (status < 0) return fail(failure, status == PCAP_ERROR_PERM_DENIED ? EPERM : EIO, pcap_geterr(ring));

  /* With no filter the kernel would copy whole packets. */
  struct bpf_insn keep_headers = BPF_STMT(BPF_RET | BPF_K, SNAP_LENGTH);
  char error[PCAP_ERRBUF_SIZE];
  if (pcap_set_datalink(ring, DLT_LINUX_SLL2) ||
      pcap_setfilter(ring, &(struct bpf_program){1, &keep_headers}) || pcap_setnonblock(ring, 1, error))
    return fail(failure, EIO, pcap_geterr(ring));

  fcntl(pcap_fileno(ring), F_SETFD, FD_CLOEXEC);
  struct sockaddr_ll address = {
      .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = interface};
  if (bind(pcap_fileno(ring), (struct sockaddr *)&address, sizeof address))
    return fail(failure, errno, "binding a packet socket");
  ring_clear_error(ring);
  return 0;
}

pcap_t *ring_open(uint32_t interface, int bytes, struct failure *failure) {
  char error[PCAP_ERRBUF_SIZE];
  pcap_t *ring = pcap_create("any", error);
  if (!ring) return fail(failure, EIO, error), NULL;
  if (activate(ring, interface, bytes, failure) == 0) return ring;
  pcap_close(ring);
  return NULL;
}

uint32_t ring_take_drops(pcap_t *ring) {
  struct tpacket_stats_v3 stats = {0};
  getsockopt(pcap_fileno(ring), SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
  return stats.tp_drops;
}

void ring_clear_error(pcap_t *ring) {
  int error;
  getsockopt(pcap_fileno(ring), SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
}
