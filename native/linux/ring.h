/* ring.h: one interface's TPACKET_V3 ring, through libpcap. It gives frames of LINKTYPE_LINUX_SLL2. */
#ifndef WEIR_RING_H
#define WEIR_RING_H

#include <pcap/pcap.h>
#include <stdint.h>

#include "failure.h"

/* The kernel hands over a part-filled block after this long, or at worst twice that. */
enum { RING_TIMEOUT_MS = 80 };

pcap_t *ring_open(uint32_t interface, int bytes, struct failure *);
/* Packets dropped for want of room since the last call. */
uint32_t ring_take_drops(pcap_t *);
/* An interface that goes down leaves an error on the socket. The ring fills again when it comes up. */
void ring_clear_error(pcap_t *);

#endif
