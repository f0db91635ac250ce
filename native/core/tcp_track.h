/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* tcp_track.h: follows a TCP connection past one interface, from second to second, to time its handshake and
 * tell its retransmits. Shared by the eBPF programs and the C core. docs/health.md has the definitions. */
#ifndef WEIR_TCP_TRACK_H
#define WEIR_TCP_TRACK_H

#include <stdbool.h>
#include <stddef.h>

#include "sighting.h"

#define TRACK_INLINE static inline __attribute__((always_inline))

enum { TCP_FLAG_FIN = 0x01, TCP_FLAG_SYN = 0x02, TCP_FLAG_RST = 0x04, TCP_FLAG_ACK = 0x10 };

enum {
  TRACK_WAYS = 8,
  MIN_TRACK_SETS = 512,
  /* So long after its last packet, the place of a connection that has ended is free. */
  TRACK_LINGER_SECONDS = 4,
  /* A sequence number this far behind is of another connection, whose SYN was not seen. */
  MAX_SEQUENCE_LAG = 1 << 27,
  /* Where the handshake was not timed, a gap that fills this soon was reordering. */
  REORDERING_US = 3000,
  /* Most senders number a connection's IPv4 packets one by one. */
  MAX_ID_LEAD = 2048,
};

/* Those that are pairs are shifted by the side. */
enum track_state {
  TRACK_KNOWS_NEXT = 1, /* a pair */
  TRACK_AWAITS_ACK = 4, /* a pair: that side's SYN is being timed */
  TRACK_HAS_GAP = 16,   /* a pair */
  TRACK_HAS_RTT = 64,
  TRACK_ENDING = 128,
};

struct tcp_track {
  uint32_t tag;     /* bits of its key's hash, or 0 in a free place */
  uint32_t next[2]; /* by side: the sequence number after the highest so far */
  /* The latest numbers that were skipped, and the time and IP identification of the packet that did so. */
  uint32_t gap_from, gap_to, gap_at;
  uint32_t handshake; /* the time of the SYN, and then the round trip */
  uint16_t gap_id;
  uint8_t second; /* of its latest packet; it wraps */
  uint8_t state;
};

struct tcp_set {
  struct tcp_track ways[TRACK_WAYS];
};

struct tcp_segment {
  uint32_t sequence, payload;
  uint16_t id;
  uint8_t flags, sender;
};

struct tcp_news {
  uint32_t repeated; /* sequence numbers that it sent again, a SYN and a FIN among them */
  uint32_t rtt_us;   /* of the handshake that it ended, or 0 */
};

/* A power of two, with about one track for each flow. */
TRACK_INLINE uint32_t tcp_sets_for(uint32_t max_flows) {
  uint32_t sets = MIN_TRACK_SETS;
  while (sets <= max_flows / (2 * TRACK_WAYS)) sets *= 2;
  return sets;
}

TRACK_INLINE uint32_t tcp_tag(uint64_t hash) { return (uint32_t)(hash >> 32) | 1; }
TRACK_INLINE uint32_t tcp_set_index(uint64_t hash, uint32_t mask) {
  return (uint32_t)hash / TRACK_WAYS & mask;
}
TRACK_INLINE struct tcp_track *tcp_way(struct tcp_set *set, uint64_t hash, uint32_t attempt) {
  return &set->ways[((uint32_t)hash ^ attempt) % TRACK_WAYS];
}

/* The higher, the less is lost with it. */
TRACK_INLINE uint32_t tcp_staleness(const struct tcp_track *track, uint8_t second) {
  uint8_t age = (uint8_t)(second - track->second);
  if (track->tag == 0) return 512;
  if (!(track->state & TRACK_ENDING)) return age;
  return age < TRACK_LINGER_SECONDS ? 256u + age : 512;
}

/* Finds or begins a track. Tells if it took the place of an open connection that had just been sending. */
TRACK_INLINE struct tcp_track *tcp_find(struct tcp_set *set, uint64_t hash, uint8_t second, bool *displaced) {
  uint32_t tag = tcp_tag(hash), best = 0;
  for (uint32_t i = 0; i < TRACK_WAYS; i++) {
    struct tcp_track *track = tcp_way(set, hash, i);
    if (track->tag == tag) return track;
    /* Of equals, the first. */
    uint32_t score = tcp_staleness(track, second) * TRACK_WAYS + (TRACK_WAYS - 1 - i);
    if (score > best) best = score;
  }
  *displaced = best / TRACK_WAYS <= 1;
  struct tcp_track *track = tcp_way(set, hash, TRACK_WAYS - 1 - best % TRACK_WAYS);
  track->tag = tag;
  track->state = 0;
  return track;
}

/* Takes a segment that simply follows the one before, as nearly all do. That needs no clock. */
TRACK_INLINE bool tcp_continues(struct tcp_track *track, struct tcp_segment segment, uint8_t second) {
  int side = segment.sender & 1;
  if (track->second != second) track->second = second;
  if (segment.flags & (TCP_FLAG_SYN | TCP_FLAG_FIN | TCP_FLAG_RST) || segment.sequence != track->next[side] ||
      (track->state >> side & (TRACK_KNOWS_NEXT | TRACK_AWAITS_ACK)) != TRACK_KNOWS_NEXT)
    return false;
  if (segment.payload) track->next[side] = segment.sequence + segment.payload;
  return true;
}

TRACK_INLINE uint32_t tcp_synchronize(struct tcp_track *track, struct tcp_segment segment, uint32_t now) {
  int side = segment.sender & 1;
  uint32_t end = segment.sequence + 1 + segment.payload, sent = track->next[side] - segment.sequence;
  /* With Fast Open, the first SYN has data and its repeat has none. */
  bool repeats = track->state & TRACK_KNOWS_NEXT << side && sent >= 1 && sent <= 1500;
  bool has_gone_on = track->state & (TRACK_HAS_RTT | TRACK_ENDING);
  if (repeats && (!has_gone_on || sent == 1)) {
    /* Nobody can say which of the two the answer is to. */
    track->state &= (uint8_t) ~(3 * TRACK_AWAITS_ACK);
    return 1;
  }
  if (!(segment.flags & TCP_FLAG_ACK)) {
    track->state = (uint8_t)(TRACK_AWAITS_ACK << side);
    track->handshake = now;
  }
  track->state |= (uint8_t)(TRACK_KNOWS_NEXT << side);
  track->next[side] = end;
  return 0;
}

TRACK_INLINE bool tcp_gap_is_young(const struct tcp_track *track, int side, uint32_t now) {
  uint32_t round_trip = track->state & TRACK_HAS_RTT ? track->handshake : REORDERING_US;
  return track->state & TRACK_HAS_GAP << side && now - track->gap_at < round_trip;
}

TRACK_INLINE void tcp_skip(struct tcp_track *track, struct tcp_segment segment, uint32_t now) {
  int side = segment.sender & 1;
  if (!tcp_gap_is_young(track, side, now)) track->gap_from = track->next[side];
  track->gap_to = segment.sequence;
  track->gap_at = now;
  track->gap_id = segment.id;
  track->state = (uint8_t)((track->state & ~(3 * TRACK_HAS_GAP)) | TRACK_HAS_GAP << side);
}

/* A sender cannot learn of a gap and fill it in less than a round trip. */
TRACK_INLINE bool tcp_was_overtaken(const struct tcp_track *track, struct tcp_segment segment, uint32_t now) {
  bool was_sent_later = (uint16_t)(segment.id - track->gap_id - 1) < MAX_ID_LEAD;
  return tcp_gap_is_young(track, segment.sender & 1, now) && !was_sent_later &&
         segment.sequence - track->gap_from < track->gap_to - track->gap_from;
}

TRACK_INLINE uint32_t tcp_advance(struct tcp_track *track, struct tcp_segment segment, uint32_t now) {
  int side = segment.sender & 1;
  uint32_t length = segment.payload + (segment.flags & TCP_FLAG_FIN), end = segment.sequence + length;
  uint32_t lag = track->next[side] - segment.sequence;
  bool is_behind = lag - 1 < MAX_SEQUENCE_LAG;
  if (!(track->state & TRACK_KNOWS_NEXT << side) || !is_behind) {
    if (track->state & TRACK_KNOWS_NEXT << side && lag != 0) tcp_skip(track, segment, now);
    track->state |= (uint8_t)(TRACK_KNOWS_NEXT << side);
    track->next[side] = end;
    return 0;
  }
  if (length > lag) track->next[side] = end;
  /* Or a probe of a closed window, sent again. */
  bool is_keep_alive = lag == 1 && segment.payload <= 1 && !(segment.flags & TCP_FLAG_FIN);
  if (is_keep_alive || tcp_was_overtaken(track, segment, now)) return 0;
  return length < lag ? length : lag;
}

/* Takes any other segment. `now` is in microseconds, and wraps. */
TRACK_INLINE struct tcp_news tcp_judge(struct tcp_track *track, struct tcp_segment segment, uint32_t now) {
  int side = segment.sender & 1;
  struct tcp_news news = {0, 0};
  if (segment.flags & TCP_FLAG_RST) {
    track->state = (uint8_t)((track->state & ~(3 * TRACK_AWAITS_ACK)) | TRACK_ENDING);
  } else if (segment.flags & TCP_FLAG_SYN) {
    news.repeated = tcp_synchronize(track, segment, now);
  } else {
    if (track->state & TRACK_AWAITS_ACK << side) {
      track->state &= (uint8_t) ~(TRACK_AWAITS_ACK << side);
      track->handshake = now - track->handshake;
      if (segment.flags & TCP_FLAG_ACK && segment.sequence == track->next[side] &&
          track->handshake - 1 < MAX_RTT_US) {
        track->state |= TRACK_HAS_RTT;
        news.rtt_us = track->handshake;
      }
    }
    news.repeated = tcp_advance(track, segment, now);
    if (segment.flags & TCP_FLAG_FIN) track->state |= TRACK_ENDING;
  }
  return news;
}

#endif
