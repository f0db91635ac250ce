#include "../live/ring.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../core/link_layer.h"

enum { RESERVED_ETHERTYPE = 0xffff, MAX_BLOCKS = 64 };

/* The hash is the same for both directions, and for all fragments of a datagram, which lets one thread
 * give them the first one's ports. FLAG_DEFRAG would count them as one packet. ROLLOVER lends a flow that
 * fills its own ring the room of the others. */
enum { FANOUT_MODE = PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_ROLLOVER };

int rings_probe(struct failure *failure) {
  /* Bound to no protocol, it receives nothing. */
  int probe = socket(AF_PACKET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (probe < 0) return fail(failure, errno, "opening a packet socket");
  close(probe);
  return 0;
}

/* An interface that goes down leaves an error on the socket. The ring fills again when it comes up. */
static void clear_error(int fd) {
  int error;
  getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
}

/* Only a filter cuts packets short: with none, the kernel would copy them whole. 0 takes no packet. */
static int keep_bytes(pcap_t *pcap, uint32_t bytes, struct failure *failure) {
  struct sock_fprog filter = {1, &(struct sock_filter){.code = BPF_RET | BPF_K, .k = bytes}};
  if (setsockopt(pcap_fileno(pcap), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) == 0) return 0;
  return fail(failure, errno, "filtering a packet socket");
}

/* libpcap says which way a packet went only on its `any` device, and refuses an interface that is down.
 * So the ring is opened on `any` for an EtherType that no packet has, and then bound to the interface. */
static int activate(pcap_t *pcap, uint32_t interface, int bytes, struct failure *failure) {
  pcap_set_snaplen(pcap, RING_WHOLE_LENGTH);
  pcap_set_buffer_size(pcap, bytes);
  pcap_set_timeout(pcap, RING_TIMEOUT_MS);
  pcap_set_protocol_linux(pcap, RESERVED_ETHERTYPE);
  int status = pcap_activate(pcap);
  if (status < 0) return fail(failure, status == PCAP_ERROR_PERM_DENIED ? EPERM : EIO, pcap_geterr(pcap));

  char error[PCAP_ERRBUF_SIZE];
  if (pcap_set_datalink(pcap, DLT_LINUX_SLL2) || pcap_setnonblock(pcap, 1, error))
    return fail(failure, EIO, pcap_geterr(pcap));
  if (keep_bytes(pcap, 0, failure)) return failure->code;

  int fd = pcap_fileno(pcap);
  fcntl(fd, F_SETFD, FD_CLOEXEC);
  struct sockaddr_ll address = {
      .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = interface};
  if (bind(fd, (struct sockaddr *)&address, sizeof address))
    return fail(failure, errno, "binding a packet socket");
  clear_error(fd);
  return 0;
}

/* The kernel picks the group's number, since every tool in the network namespace draws on the same ones. */
static int join(struct ring *rings, size_t count, struct failure *failure) {
  int first = pcap_fileno(rings[0].pcap);
  uint32_t group = (uint32_t)(FANOUT_MODE | PACKET_FANOUT_FLAG_UNIQUEID) << 16;
  if (setsockopt(first, SOL_PACKET, PACKET_FANOUT, &group, sizeof group) ||
      getsockopt(first, SOL_PACKET, PACKET_FANOUT, &group, &(socklen_t){sizeof group}))
    return fail(failure, errno, "making a fanout group");
  group = (uint32_t)FANOUT_MODE << 16 | (group & 0xffff);
  for (size_t i = 1; i < count; i++)
    if (setsockopt(pcap_fileno(rings[i].pcap), SOL_PACKET, PACKET_FANOUT, &group, sizeof group))
      return fail(failure, errno, "joining a fanout group");
  return 0;
}

/* A socket that is bound but has yet to join sees every packet. So none takes any until all have joined. */
static bool open_group(struct ring *rings, size_t count, uint32_t interface, int bytes,
                       struct failure *failure) {
  size_t opened = 0;
  int error = 0;
  while (!error && opened < count) {
    char text[PCAP_ERRBUF_SIZE];
    pcap_t *pcap = pcap_create("any", text);
    if (pcap) rings[opened++] = (struct ring){.pcap = pcap, .interface = interface, .link_type = LINK_SLL2};
    error = pcap ? activate(pcap, interface, bytes / (int)count, failure) : fail(failure, EIO, text);
  }
  if (!error && count > 1) error = join(rings, count, failure);
  for (size_t i = 0; !error && i < count; i++) error = keep_bytes(rings[i].pcap, RING_SNAP_LENGTH, failure);
  if (error) rings_close(rings, opened);
  return !error;
}

size_t rings_open(struct ring rings[MAX_RINGS_PER_INTERFACE], uint32_t interface, int bytes, size_t threads,
                  struct failure *failure) {
  if (threads > 1 && open_group(rings, threads, interface, bytes, failure)) return threads;
  /* Older kernels make no group on an interface that is down. */
  return open_group(rings, 1, interface, bytes, failure) ? 1 : 0;
}

void ring_read(struct ring *ring, pcap_handler handle, void *arg) {
  struct pollfd ready = {.fd = pcap_fileno(ring->pcap), .events = POLLIN};
  for (int block = 0; block < MAX_BLOCKS && poll(&ready, 1, 0) > 0; block++) {
    if (ready.revents & POLLERR) clear_error(ready.fd);
    if (ready.revents & POLLIN) pcap_dispatch(ring->pcap, -1, handle, arg);
  }
}

uint32_t ring_take_drops(struct ring *ring) {
  struct tpacket_stats_v3 stats = {0};
  getsockopt(pcap_fileno(ring->pcap), SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
  return stats.tp_drops;
}
