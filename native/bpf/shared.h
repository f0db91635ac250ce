/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* shared.h: what the eBPF programs and their loader agree on, besides the sighting. */
#ifndef WEIR_BPF_SHARED_H
#define WEIR_BPF_SHARED_H

#include "../core/sighting.h"

/* Overflow sightings differ only by interface, protocol and tunnel. */
enum { MAX_OVERFLOW_SIGHTINGS = 4096 };
/* Of retransmits and resets, in one second. */
enum { MAX_NOTES = 32768 };

/* Most sightings are counted in a plain array of cells, where a packet costs one cache miss. The kernel's
 * hash table costs three, and takes those that find no cell. A cell is a sighting whose `second` counts the
 * cores that have claimed it. The narrow array has a half for each turn; while flows are many, each turn has
 * a wide one. */
enum { MAX_NARROW_CELLS = 32768, CELLS_TRIED = 4 };

/* What the loader gives a turn, and what the programs have used of it. */
struct allowance {
  uint32_t first_cell, cell_mask;
  uint32_t sightings;     /* in cells and in the hash table */
  uint32_t max_sightings; /* from which on the hash table takes no more */
  uint32_t has_hashed;
};

/* One packet or super-packet, waiting to be added to its sighting. */
struct tally {
  struct sighting_key key;
  uint64_t fingerprint;
  uint32_t hash;
  uint32_t bytes, packets;
  uint32_t sequence, payload, rtt_us; /* of TCP */
  uint16_t id;                        /* the IPv4 identification, or 0 */
  uint16_t ip_at, transport_at;       /* where in the skb the counted headers are */
  uint8_t sender, tcp_flags, hints, opens;
};

/* Each core gathers tallies and adds them together, which overlaps their cache misses. */
enum { BURST = 16 };

struct burst {
  uint64_t count;
  struct tally tallies[BURST];
};

static inline __attribute__((always_inline)) void add_tally(struct sighting_counts *counts,
                                                            const struct tally *tally) {
  int sender = tally->sender & 1;
  if (counts->packets[sender] == 0) keep_fingerprint(counts, sender, tally->fingerprint);
  __sync_fetch_and_add(&counts->bytes[sender], tally->bytes);
  __sync_fetch_and_add(&counts->packets[sender], tally->packets);
  if (tally->hints) counts->hints |= tally->hints;
  if (tally->tcp_flags & ~counts->tcp_flags[sender]) counts->tcp_flags[sender] |= tally->tcp_flags;
  if (tally->rtt_us) keep_rtt(counts, tally->rtt_us);
  if (!tally->opens) return;
  if (counts->opens == 0 || (counts->syn_sequence != tally->sequence && counts->opens < UINT16_MAX))
    counts->opens++;
  counts->syn_sequence = tally->sequence;
}

struct turn {
  uint32_t number; /* 0 or 1 */
  uint64_t seed;
  /* If not 0: the monotonic time at which the next turn begins, with that turn's number as its lowest bit. */
  uint64_t edge;
  uint32_t track_mask; /* of the sets of TCP tracks; 0 while TCP is not followed */
  uint8_t second;      /* counts the turns */
  uint64_t era;        /* changes when following begins again, so that no stale track is found */
};

/* Indexes of the `missed` array, whose values only grow. */
enum missed { MISSED_MALFORMED, MISSED_NO_ROOM, MISSED_HEALTH, MISSED_KINDS };

struct missed_counts {
  uint64_t packets, bytes;
};

#endif
