/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* shared.h: what the eBPF programs and their loader agree on, besides the sighting. */
#ifndef WEIR_BPF_SHARED_H
#define WEIR_BPF_SHARED_H

#include "../core/sighting.h"

/* Overflow sightings differ only by interface, protocol and tunnel. */
enum { MAX_OVERFLOW_SIGHTINGS = 4096 };

/* Indexes of the `missed` array, whose values only grow. */
enum missed { MISSED_MALFORMED, MISSED_NO_ROOM, MISSED_KINDS };

struct missed_counts {
  uint64_t packets, bytes;
};

#endif
