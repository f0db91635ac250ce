/* tick_queue.h: sightings on their way to JavaScript, gathered by second. Any thread may use it. */
#ifndef WEIR_TICK_QUEUE_H
#define WEIR_TICK_QUEUE_H

#include <stddef.h>

#include "sighting.h"

struct tick {
  struct tick *next;
  uint32_t second;
  size_t count, capacity;
  struct sighting *sightings;
};

struct shed {
  uint64_t packets, bytes;
};

typedef struct tick_queue tick_queue;

/* Past max_sightings, or when memory runs out, new sightings are shed and counted. */
tick_queue *tick_queue_open(size_t max_sightings);
/* A sighting_visitor, whose argument is the queue. */
void tick_queue_add(const struct sighting *, size_t count, void *queue);
/* Hands over, oldest first, the ticks of all seconds but those from keep_from to keep_to, both included. */
struct tick *tick_queue_take(tick_queue *, uint32_t keep_from, uint32_t keep_to);
/* What was shed since the last call. */
struct shed tick_queue_take_shed(tick_queue *);
/* Frees a list that was taken. */
void ticks_free(struct tick *);
/* Accepts NULL. */
void tick_queue_close(tick_queue *);

#endif
