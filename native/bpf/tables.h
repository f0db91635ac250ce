/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* tables.h: where the kernel sums packets. All cores share the tables, so their size does not grow with the
 * number of cores. There are two of each: the loader reads those whose turn it is not. */
#ifndef WEIR_BPF_TABLES_H
#define WEIR_BPF_TABLES_H

#include <linux/bpf.h>
#include <stddef.h>

#include <bpf/bpf_helpers.h>

#include "shared.h"

#define MAP(map_type, entries, key, value)                                                                   \
  __uint(type, map_type);                                                                                    \
  __uint(max_entries, entries);                                                                              \
  __uint(key_size, sizeof(key));                                                                             \
  __uint(value_size, sizeof(value))

struct {
  MAP(BPF_MAP_TYPE_ARRAY, 1, uint32_t, struct turn);
} turn SEC(".maps");

struct {
  MAP(BPF_MAP_TYPE_PERCPU_ARRAY, 2, uint32_t, struct burst);
} bursts SEC(".maps");

struct {
  MAP(BPF_MAP_TYPE_ARRAY, 1 /* the loader sets it */, uint32_t, struct cell);
  __uint(map_flags, BPF_F_MMAPABLE);
} cells SEC(".maps");

/* The hash table whose turn it is. The loader makes both. */
struct {
  MAP(BPF_MAP_TYPE_ARRAY_OF_MAPS, 1, uint32_t, uint32_t);
} running SEC(".maps");

/* Where packets go when that is full too. */
struct {
  MAP(BPF_MAP_TYPE_HASH, MAX_OVERFLOW_SIGHTINGS, struct sighting_key, struct sighting_counts);
} overflow0 SEC(".maps"), overflow1 SEC(".maps");

struct {
  MAP(BPF_MAP_TYPE_ARRAY, MISSED_KINDS, uint32_t, struct missed_counts);
} missed SEC(".maps");

enum { KEY_WORDS = sizeof(struct sighting_key) / 8 };
typedef uint64_t __attribute__((may_alias)) key_word;

static __always_inline void *element(void *array, uint32_t index) {
  return bpf_map_lookup_elem(array, &index);
}

static __always_inline void miss(enum missed kind, uint32_t packets, uint32_t bytes) {
  struct missed_counts *counts = element(&missed, kind);
  if (!counts) return;
  __sync_fetch_and_add(&counts->packets, packets);
  __sync_fetch_and_add(&counts->bytes, bytes);
}

static __always_inline uint32_t home_of(const struct turn *now, const struct sighting_key *key) {
  uint64_t hash = now->seed;
#pragma unroll
  for (int i = 0; i < KEY_WORDS; i++) {
    hash = (hash ^ ((const key_word *)key)[i]) * 0x9e3779b97f4a7c15ull;
    hash ^= hash >> 32;
  }
  return now->number * (now->cell_mask + 1) + (hash & now->cell_mask);
}

/* Two cores may each take a cell for one sighting. That is no harm, since its records add up. */
static __always_inline struct sighting_counts *find_cell(const struct tally *tally) {
  const key_word *words = (const key_word *)&tally->key;
  for (uint32_t i = 0; i < CELLS_TRIED; i++) {
    struct cell *cell = element(&cells, tally->home ^ i);
    if (!cell) return NULL;
    key_word *held = (key_word *)&cell->sighting.key;
    uint64_t difference = 0;
#pragma unroll
    for (int word = 0; word < KEY_WORDS; word++) difference |= held[word] ^ words[word];
    if (difference == 0) return &cell->sighting.counts;
    volatile uint32_t *claims = &cell->claims;
    if (*claims != 0) continue;
    /* At most one core reads back 1. Compare-and-swap would need Linux 5.12. */
    __sync_fetch_and_add(claims, 1);
    if (*claims != 1) continue;
#pragma unroll
    for (int word = 0; word < KEY_WORDS; word++) held[word] = words[word];
    return &cell->sighting.counts;
  }
  return NULL;
}

static __always_inline struct sighting_counts *find_or_insert(void *table, const struct sighting_key *key) {
  struct sighting_counts *counts = bpf_map_lookup_elem(table, key);
  if (counts) return counts;
  /* If another core gets in first, the second lookup finds its entry. */
  bpf_map_update_elem(table, key, &(struct sighting_counts){0}, BPF_NOEXIST);
  return bpf_map_lookup_elem(table, key);
}

static __always_inline struct sighting_counts *counts_of(uint32_t number, struct tally *tally) {
  struct sighting_counts *counts = find_cell(tally);
  if (counts) return counts;
  struct sighting_key *key = &tally->key;
  void *table = element(&running, 0);
  if (table && (counts = find_or_insert(table, key))) return counts;
  __builtin_memset(key->ip, 0, sizeof key->ip);
  key->port[FAR] = key->port[NEAR] = 0;
  key->marks = MARK_OVERFLOW;
  return number ? find_or_insert(&overflow1, key) : find_or_insert(&overflow0, key);
}

/* Counts the tally at that place of this core's burst. It is global so that the verifier walks it only once.
 */
__noinline int weir_apply(uint32_t number, uint32_t place) {
  struct burst *burst = element(&bursts, number);
  if (!burst) return 0;
  struct tally *tally = &burst->tallies[place % BURST];
  struct sighting_counts *counts = counts_of(number, tally);
  if (counts)
    add_tally(counts, tally);
  else
    miss(MISSED_NO_ROOM, tally->packets, tally->bytes);
  return 0;
}

/* Reads a whole burst's cells before it needs any, so that the processor waits for them all at once. */
static __always_inline void apply_burst(uint32_t number, struct burst *burst) {
#pragma unroll
  for (uint32_t i = 0; i < BURST; i++) {
    volatile struct cell *cell = element(&cells, burst->tallies[i].home);
    if (cell) (void)cell->sighting.key.interface, (void)cell->claims;
  }
  for (uint32_t i = 0; i < BURST; i++) weir_apply(number, i);
  burst->count = 0;
}

#endif
