/* ring.h: a kernel buffer of one interface's packet headers, through libpcap. On Linux it is a TPACKET_V3
 * ring, on macOS and FreeBSD a BPF device. */
#ifndef WEIR_RING_H
#define WEIR_RING_H

#include <pcap/pcap.h>
#include <stdint.h>

#include "../core/decoder.h"
#include "../names/wanted.h"
#include "failure.h"

/* The kernel hands over a part-filled block after this long, or at worst twice that. */
enum { RING_TIMEOUT_MS = 80 };
/* IPv6 in Geneve with options in IPv6, and the start of a TCP header. No payload to speak of. */
enum { RING_SNAP_LENGTH = 208 };
/* What libpcap passes on, of a packet that the filter keeps whole to be read for names. */
enum { RING_WHOLE_LENGTH = NAME_PACKET_BYTES };
enum { MAX_RINGS_PER_INTERFACE = 4 };

struct ring {
  pcap_t *pcap;
  /* These three are what `struct frame` has. */
  uint32_t interface, link_type;
  enum direction direction;
  uint32_t name_switches; /* those that its filter has */
  uint32_t drops_taken;   /* where the kernel gives a running total */
};

/* Returns 0 if this process may capture, or an errno having described it. */
int rings_probe(struct failure *);
/* Opens rings that together take `bytes` and see each of the interface's packets once. With `threads`
 * above 1 it spreads the flows over that many, where the system can. Returns how many it opened, or 0
 * having described the failure. */
size_t rings_open(struct ring[MAX_RINGS_PER_INTERFACE], uint32_t interface, int bytes, size_t threads,
                  struct failure *);
/* Never waits. Reads at most a ringful, so that a flood cannot keep a thread from its other work. */
void ring_read(struct ring *, pcap_handler, void *arg);
/* Packets dropped for want of room since the last call. */
uint32_t ring_take_drops(struct ring *);

static inline void rings_close(struct ring *rings, size_t count) {
  for (size_t i = 0; i < count; i++) pcap_close(rings[i].pcap);
}

#endif
