#include "tick_queue.h"

#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "huge_pages.h"

struct tick_queue {
  pthread_mutex_t lock;
  /* Oldest first. An array, since a disordered file can have thousands of seconds waiting. */
  struct tick **ticks;
  size_t tick_count, tick_capacity;
  size_t sightings, max_sightings;
  struct shed shed;
};

tick_queue *tick_queue_open(size_t max_sightings) {
  tick_queue *queue = calloc(1, sizeof *queue);
  if (!queue || pthread_mutex_init(&queue->lock, NULL) != 0) {
    free(queue);
    return NULL;
  }
  queue->max_sightings = max_sightings;
  return queue;
}

static size_t position_of(const tick_queue *queue, uint32_t second) {
  size_t low = 0, high = queue->tick_count;
  while (low < high) {
    size_t middle = low + (high - low) / 2;
    if (queue->ticks[middle]->second < second)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

static struct tick *tick_of(tick_queue *queue, uint32_t second) {
  size_t at = position_of(queue, second);
  if (at < queue->tick_count && queue->ticks[at]->second == second) return queue->ticks[at];
  if (queue->tick_count == queue->tick_capacity) {
    size_t capacity = 2 * queue->tick_capacity + 8;
    struct tick **ticks = realloc(queue->ticks, capacity * sizeof *ticks);
    if (!ticks) return NULL;
    queue->ticks = ticks;
    queue->tick_capacity = capacity;
  }
  struct tick *tick = calloc(1, sizeof *tick);
  if (!tick) return NULL;
  tick->second = second;
  memmove(queue->ticks + at + 1, queue->ticks + at, (queue->tick_count++ - at) * sizeof *queue->ticks);
  return queue->ticks[at] = tick;
}

static bool append(struct tick *tick, const struct sighting *sightings, size_t count) {
  if (tick->count + count > tick->capacity) {
    size_t capacity = tick->count + count + tick->capacity / 2;
    struct sighting *grown = realloc(tick->sightings, capacity * sizeof *grown);
    if (!grown) return false;
    /* Only at first: realloc would have to copy a block whose pages differ. */
    if (tick->count == 0) prefer_huge_pages(grown, capacity * sizeof *grown);
    tick->sightings = grown;
    tick->capacity = capacity;
  }
  memcpy(tick->sightings + tick->count, sightings, count * sizeof *sightings);
  tick->count += count;
  return true;
}

static void add_one_second(tick_queue *queue, const struct sighting *sightings, size_t count) {
  size_t room = queue->max_sightings - queue->sightings;
  size_t taken = count < room ? count : room;
  struct tick *tick = taken ? tick_of(queue, sightings->key.second) : NULL;
  if (!tick || !append(tick, sightings, taken)) taken = 0;
  queue->sightings += taken;
  for (size_t i = taken; i < count; i++) {
    const struct sighting_counts *counts = &sightings[i].counts;
    queue->shed.packets += (uint64_t)counts->packets[FAR] + counts->packets[NEAR];
    queue->shed.bytes += counts->bytes[FAR] + counts->bytes[NEAR];
  }
}

void tick_queue_add(const struct sighting *sightings, size_t count, void *arg) {
  tick_queue *queue = arg;
  pthread_mutex_lock(&queue->lock);
  for (size_t start = 0, end = 0; start < count; start = end) {
    while (end < count && sightings[end].key.second == sightings[start].key.second) end++;
    add_one_second(queue, sightings + start, end - start);
  }
  pthread_mutex_unlock(&queue->lock);
}

struct tick *tick_queue_take(tick_queue *queue, uint32_t keep_from, uint32_t keep_to) {
  struct tick *taken = NULL, **tail = &taken;
  size_t kept = 0;
  pthread_mutex_lock(&queue->lock);
  for (size_t i = 0; i < queue->tick_count; i++) {
    struct tick *tick = queue->ticks[i];
    if (tick->second >= keep_from && tick->second <= keep_to) {
      queue->ticks[kept++] = tick;
    } else {
      queue->sightings -= tick->count;
      *tail = tick;
      tail = &tick->next;
    }
  }
  queue->tick_count = kept;
  pthread_mutex_unlock(&queue->lock);
  return taken;
}

struct shed tick_queue_take_shed(tick_queue *queue) {
  pthread_mutex_lock(&queue->lock);
  struct shed shed = queue->shed;
  queue->shed = (struct shed){0};
  pthread_mutex_unlock(&queue->lock);
  return shed;
}

void ticks_free(struct tick *tick) {
  while (tick) {
    struct tick *next = tick->next;
    free(tick->sightings);
    free(tick);
    tick = next;
  }
}

void tick_queue_close(tick_queue *queue) {
  if (!queue) return;
  for (size_t i = 0; i < queue->tick_count; i++) ticks_free(queue->ticks[i]);
  pthread_mutex_destroy(&queue->lock);
  free(queue->ticks);
  free(queue);
}
