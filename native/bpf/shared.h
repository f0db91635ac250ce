/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* shared.h: what the eBPF programs and their loader agree on, besides the sighting. */
#ifndef WEIR_BPF_SHARED_H
#define WEIR_BPF_SHARED_H

#include "../core/sighting.h"

/* Overflow sightings differ only by interface, protocol and tunnel. */
enum { MAX_OVERFLOW_SIGHTINGS = 4096 };

/* Most sightings are counted in a plain array, where a packet costs one cache miss. The kernel's hash table
 * costs three, and takes those that find no cell. The array has a half for each turn. */
struct cell {
  struct sighting sighting;
  uint32_t claims; /* 0 while it is free */
  uint8_t unused[28];
};

_Static_assert(sizeof(struct cell) == 128, "a cell is one aligned pair of cache lines");

enum { MAX_CELLS = 32768, CELLS_TRIED = 4 };

struct turn {
  uint32_t number;    /* 0 or 1 */
  uint32_t cell_mask; /* the cells in a half, less one */
  uint64_t seed;
};

/* Indexes of the `missed` array, whose values only grow. */
enum missed { MISSED_MALFORMED, MISSED_NO_ROOM, MISSED_KINDS };

struct missed_counts {
  uint64_t packets, bytes;
};

#endif
