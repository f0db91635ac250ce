/* pcap_tap.c: gives each interface a ring, and spreads the rings over a few capture threads. */
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "capture_thread.h"

enum { MAX_THREADS = 4, MEBIBYTE = 1 << 20 };

struct pcap_tap {
  struct tap tap;
  tick_queue *queue;
  size_t thread_count;
  capture_thread *threads[MAX_THREADS];
  /* The interface that has each ring, or 0. A lower place has a larger ring. */
  uint32_t places[TAP_MAX_INTERFACES];
};

/* NICs are attached first. Hundreds of quiet veths must not take gigabytes. */
static int ring_bytes(size_t place) { return (place < 4 ? 16 : place < 32 ? 4 : 1) * MEBIBYTE; }

static size_t place_of(const struct pcap_tap *self, uint32_t interface) {
  size_t place = 0;
  while (place < TAP_MAX_INTERFACES && self->places[place] != interface) place++;
  return place;
}

static int attach(struct tap *tap, uint32_t interface, uint32_t link_type, struct failure *failure) {
  (void)link_type; /* the kernel strips the link header, whatever it is */
  struct pcap_tap *self = (struct pcap_tap *)tap;
  size_t place = place_of(self, 0);
  if (place == TAP_MAX_INTERFACES) return fail(failure, ENOSPC, "metering more than 4096 interfaces");
  pcap_t *ring = ring_open(interface, ring_bytes(place), failure);
  if (!ring) return failure->code;
  capture_thread *idlest = self->threads[0];
  for (size_t i = 1; i < self->thread_count; i++)
    if (capture_thread_rings(self->threads[i]) < capture_thread_rings(idlest)) idlest = self->threads[i];
  int error = capture_thread_add(idlest, interface, ring);
  if (error) {
    pcap_close(ring);
    return fail(failure, error, "watching a capture ring");
  }
  self->places[place] = interface;
  return 0;
}

static void detach(struct tap *tap, uint32_t interface) {
  struct pcap_tap *self = (struct pcap_tap *)tap;
  for (size_t i = 0; i < self->thread_count; i++)
    if (capture_thread_remove(self->threads[i], interface)) self->places[place_of(self, interface)] = 0;
}

static void finish(struct tap *tap) {
  struct pcap_tap *self = (struct pcap_tap *)tap;
  usleep(CAPTURE_SETTLE_MS * 1000);
  for (size_t i = 0; i < self->thread_count; i++) capture_thread_finish(self->threads[i]);
}

static struct harvest collect(struct tap *tap) {
  struct pcap_tap *self = (struct pcap_tap *)tap;
  struct harvest harvest = {.open_second = UINT32_MAX};
  for (size_t i = 0; i < self->thread_count; i++) capture_thread_report(self->threads[i], &harvest);
  harvest.ticks = tick_queue_take(self->queue, harvest.open_second, harvest.open_second + 2);
  harvest.backlog_full = tick_queue_take_shed(self->queue);
  return harvest;
}

static void close_tap(struct tap *tap) {
  struct pcap_tap *self = (struct pcap_tap *)tap;
  for (size_t i = 0; i < self->thread_count; i++) capture_thread_close(self->threads[i]);
  tick_queue_close(self->queue);
  free(self);
}

static int start(struct pcap_tap *self, uint32_t max_flows, struct failure *failure) {
  /* Bound to no protocol, it receives nothing; it only shows whether capture is allowed. */
  int probe = socket(AF_PACKET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (probe < 0) return fail(failure, errno, "opening a packet socket");
  close(probe);
  self->queue = tick_queue_open((size_t)TAP_BACKLOG_SECONDS * max_flows);
  if (!self->queue) return fail(failure, ENOMEM, "opening the pcap source");
  long cores = sysconf(_SC_NPROCESSORS_ONLN);
  do {
    if (!(self->threads[self->thread_count++] = capture_thread_open(max_flows, self->queue, failure)))
      return failure->code;
  } while (self->thread_count < MAX_THREADS && (long)self->thread_count < cores);
  return 0;
}

struct tap *pcap_tap_open(uint32_t max_flows, struct failure *failure) {
  struct pcap_tap *self = calloc(1, sizeof *self);
  if (!self) return fail(failure, ENOMEM, "opening the pcap source"), NULL;
  self->tap = (struct tap){attach, detach, finish, collect, close_tap};
  if (start(self, max_flows, failure) == 0) return &self->tap;
  close_tap(&self->tap);
  return NULL;
}
