/* ring.c: a BPF device does not say which way a packet went, so an interface gets one for each way. */
#include "../live/ring.h"

#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <unistd.h>

/* A device has two buffers of the size asked for, and libpcap a third. */
enum { BUFFERS = 3 };

int rings_probe(struct failure *failure) {
  /* FreeBSD has both names. macOS has the second, which may be in use. */
  int probe = open("/dev/bpf", O_RDONLY | O_CLOEXEC);
  if (probe < 0 && errno == ENOENT) probe = open("/dev/bpf0", O_RDONLY | O_CLOEXEC);
  if (probe < 0) return errno == EBUSY ? 0 : fail(failure, errno, "opening /dev/bpf, which takes root");
  close(probe);
  return 0;
}

static int activate(struct ring *ring, int bytes, struct failure *failure) {
  pcap_t *pcap = ring->pcap;
  pcap_set_snaplen(pcap, RING_WHOLE_LENGTH);
  pcap_set_buffer_size(pcap, bytes / BUFFERS);
  pcap_set_timeout(pcap, RING_TIMEOUT_MS);
  int status = pcap_activate(pcap);
  if (status < 0) return fail(failure, status == PCAP_ERROR_PERM_DENIED ? EPERM : EIO, pcap_geterr(pcap));
  ring->link_type = pcap_datalink(pcap);
  if (!decoder_knows(ring->link_type)) return fail(failure, ENOTSUP, "decoding this link type");
  if (ring->direction != DIRECTION_UNKNOWN &&
      pcap_setdirection(pcap, ring->direction == DIRECTION_RECEIVED ? PCAP_D_IN : PCAP_D_OUT))
    return fail(failure, ENOTSUP, pcap_geterr(pcap));

  /* Setting a filter also discards what came in both directions until now. */
  struct bpf_insn keep_headers = BPF_STMT(BPF_RET | BPF_K, RING_SNAP_LENGTH);
  char error[PCAP_ERRBUF_SIZE];
  if (pcap_setfilter(pcap, &(struct bpf_program){1, &keep_headers}) || pcap_setnonblock(pcap, 1, error))
    return fail(failure, EIO, pcap_geterr(pcap));
  fcntl(pcap_fileno(pcap), F_SETFD, FD_CLOEXEC);
  return 0;
}

static bool open_one(struct ring *ring, uint32_t interface, enum direction direction, int bytes,
                     struct failure *failure) {
  char name[IF_NAMESIZE], error[PCAP_ERRBUF_SIZE];
  if (!if_indextoname(interface, name)) return fail(failure, errno, "finding the interface"), false;
  *ring = (struct ring){.pcap = pcap_create(name, error), .interface = interface, .direction = direction};
  if (!ring->pcap) return fail(failure, EIO, error), false;
  if (activate(ring, bytes, failure) == 0) return true;
  rings_close(ring, 1);
  return false;
}

size_t rings_open(struct ring rings[MAX_RINGS_PER_INTERFACE], uint32_t interface, int bytes, size_t threads,
                  struct failure *failure) {
  (void)threads; /* BPF has no fanout */
  if (open_one(&rings[0], interface, DIRECTION_TRANSMITTED, bytes / 2, failure)) {
    if (open_one(&rings[1], interface, DIRECTION_RECEIVED, bytes / 2, failure)) return 2;
    rings_close(rings, 1);
    return 0;
  }
  /* Some versions of macOS cannot give only what is sent. Sightings are then undirected, like a file's. */
  return failure->code == ENOTSUP && open_one(rings, interface, DIRECTION_UNKNOWN, bytes, failure) ? 1 : 0;
}

void ring_read(struct ring *ring, pcap_handler handle, void *arg) {
  for (int buffer = 0; buffer < BUFFERS; buffer++)
    if (pcap_dispatch(ring->pcap, -1, handle, arg) <= 0) return;
}

uint32_t ring_take_drops(struct ring *ring) {
  struct pcap_stat stats;
  if (pcap_stats(ring->pcap, &stats)) return 0;
  uint32_t drops = stats.ps_drop - ring->drops_taken;
  ring->drops_taken = stats.ps_drop;
  return drops;
}
