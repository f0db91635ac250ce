/* hash.h: a hash of 48 bytes, seeded so that a sender cannot choose flows that collide. */
#ifndef WEIR_HASH_H
#define WEIR_HASH_H

#include <sys/random.h>
#include <unistd.h>

#include "span.h"

enum { HASH_WORDS = 6 };

struct hash_seed {
  uint64_t words[HASH_WORDS];
};

static inline bool hash_seed_fill(struct hash_seed *seed) { return getentropy(seed, sizeof *seed) == 0; }

static inline uint64_t hash_fold(uint64_t a, uint64_t b) {
  __uint128_t product = (__uint128_t)a * b;
  return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t hash_of(const struct hash_seed *seed, const void *key) {
  const uint8_t *bytes = key;
  const uint64_t *words = seed->words;
  uint64_t sum = hash_fold(native64(bytes) ^ words[0], native64(bytes + 8) ^ words[1]) +
                 hash_fold(native64(bytes + 16) ^ words[2], native64(bytes + 24) ^ words[3]) +
                 hash_fold(native64(bytes + 32) ^ words[4], native64(bytes + 40) ^ words[5]);
  return hash_fold(sum, 0x9e3779b97f4a7c15ull);
}

#endif
