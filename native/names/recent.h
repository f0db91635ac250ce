/* recent.h: a fixed table of what was met in the last seconds, by a seeded hash. The oldest make room. */
#ifndef WEIR_RECENT_H
#define WEIR_RECENT_H

#include <stddef.h>
#include <stdint.h>

enum { RECENT_WAYS = 8 };

struct recent {
  uint64_t hash; /* 0 while free */
  uint32_t second;
  uint32_t value;
};

/* A file's seconds may go back. */
static inline uint32_t recent_age(const struct recent *entry, uint32_t second) {
  if (entry->hash == 0) return UINT32_MAX;
  return second > entry->second ? second - entry->second : entry->second - second;
}

/* The entry with that hash, or else the one that it should replace. `count` is a multiple of RECENT_WAYS. */
static inline struct recent *recent_place(struct recent *table, size_t count, uint64_t hash,
                                          uint32_t second) {
  struct recent *ways = table + (hash >> 32) % (count / RECENT_WAYS) * RECENT_WAYS, *oldest = ways;
  for (struct recent *entry = ways; entry < ways + RECENT_WAYS; entry++) {
    if (entry->hash == hash) return entry;
    if (recent_age(entry, second) > recent_age(oldest, second)) oldest = entry;
  }
  return oldest;
}

static inline int recent_is(const struct recent *entry, uint64_t hash, uint32_t second, uint32_t life) {
  return entry->hash == hash && recent_age(entry, second) <= life;
}

#endif
