#include "stacked_places.h"

#include <stdlib.h>

#include "../core/bound.h"

/* The patience is for packets on several CPUs at once, which enter before the others' twins are seen. */
enum { SETS = BOUND(1024, 1), WAYS = 4, PATIENCE = 4 };

struct stack {
  uint64_t place;
  uint8_t patience; /* 0 marks a free entry */
  bool is_waiting;
};

struct stacked_places {
  struct stack sets[SETS][WAYS];
};

stacked_places *stacked_places_open(void) { return calloc(1, sizeof(stacked_places)); }

/* WAYS if the place is not known. */
static size_t way_of(const stacked_places *places, uint64_t place) {
  const struct stack *set = places->sets[place % SETS];
  size_t way = 0;
  while (way < WAYS && !(set[way].place == place && set[way].patience > 0)) way++;
  return way;
}

bool stacked_places_has(const stacked_places *places, uint64_t place) { return way_of(places, place) < WAYS; }

void stacked_places_learn(stacked_places *places, uint64_t place) {
  struct stack *set = places->sets[place % SETS];
  size_t way = way_of(places, place);
  if (way == WAYS) {
    way = 0;
    for (size_t other = 1; other < WAYS; other++)
      if (set[other].patience < set[way].patience) way = other;
  }
  set[way] = (struct stack){.place = place, .patience = PATIENCE};
}

void stacked_places_enter(stacked_places *places, uint64_t place) {
  size_t way = way_of(places, place);
  if (way == WAYS) return;
  struct stack *stack = &places->sets[place % SETS][way];
  stack->patience -= stack->is_waiting;
  stack->is_waiting = true;
}

void stacked_places_follow(stacked_places *places, uint64_t place) {
  size_t way = way_of(places, place);
  if (way < WAYS) places->sets[place % SETS][way].is_waiting = false;
}

void stacked_places_close(stacked_places *places) { free(places); }
