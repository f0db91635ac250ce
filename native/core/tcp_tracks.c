#include "tcp_tracks.h"

#include <stdlib.h>

#include "hash.h"

struct tcp_tracks {
  struct hash_seed seed;
  uint32_t mask;
  struct tcp_set *sets; /* in `memory`, on a cache line's edge */
  void *memory;
};

tcp_tracks *tcp_tracks_open(uint32_t max_flows) {
  tcp_tracks *self = calloc(1, sizeof *self);
  if (!self) return NULL;
  self->mask = tcp_sets_for(max_flows) - 1;
  /* Not aligned_alloc, which would have to be cleared: pages that no connection reaches cost nothing. */
  self->memory = calloc((size_t)self->mask + 2, sizeof *self->sets);
  if (!self->memory || !hash_seed_fill(&self->seed)) return tcp_tracks_close(self), NULL;
  self->sets = (struct tcp_set *)((char *)self->memory + -(uintptr_t)self->memory % sizeof *self->sets);
  return self;
}

uint64_t tcp_tracks_expect(const tcp_tracks *self, const struct packet *packet) {
  uint64_t words[HASH_WORDS];
  memcpy(words, &packet->key, sizeof words);
  words[HASH_WORDS - 1] = packet->key.interface; /* without the second */
  uint64_t hash = hash_of(&self->seed, words);
  __builtin_prefetch(tcp_way(&self->sets[tcp_set_index(hash, self->mask)], hash, 0));
  return hash;
}

struct tcp_news tcp_tracks_follow(tcp_tracks *self, const struct packet *packet, uint64_t hash,
                                  uint64_t *displaced) {
  struct tcp_segment segment = {packet->tcp_sequence, packet->tcp_payload, packet->id, packet->tcp_flags,
                                packet->sender};
  uint8_t second = (uint8_t)packet->key.second;
  bool has_displaced = false;
  struct tcp_track *track =
      tcp_find(&self->sets[tcp_set_index(hash, self->mask)], hash, second, &has_displaced);
  *displaced += has_displaced;
  if (tcp_continues(track, segment, second)) return (struct tcp_news){0, 0};
  return tcp_judge(track, segment, packet->microseconds);
}

void tcp_tracks_close(tcp_tracks *self) {
  if (!self) return;
  free(self->memory);
  free(self);
}
