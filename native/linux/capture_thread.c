#include "capture_thread.h"

#include <errno.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "../core/flow_table.h"
#include "worker.h"

enum { LINKTYPE_LINUX_SLL2 = 276, MAX_EVENTS = 64, MAX_BLOCKS = 64, STOP = TAP_MAX_INTERFACES };

struct slot {
  pcap_t *ring; /* NULL while free */
  uint32_t interface;
};

struct capture_thread {
  struct worker worker;
  int epoll;
  tick_queue *queue;
  _Atomic uint32_t open_second;
  _Atomic uint64_t drops, malformed;
  size_t rings;
  /* Guards what follows. It is taken for a block of packets, never for one. */
  pthread_mutex_t lock;
  decoder *decoder;
  flow_table *table;
  struct slot slots[TAP_MAX_INTERFACES];
};

static void count_frame(u_char *arg, const struct pcap_pkthdr *header, const u_char *data) {
  capture_thread *self = (capture_thread *)arg;
  struct frame frame = {.data = data,
                        .captured = header->caplen,
                        .length = header->len,
                        .link_type = LINKTYPE_LINUX_SLL2,
                        .second = header->ts.tv_sec};
  struct packet packet;
  enum decoded decoded = decoder_read(self->decoder, &frame, &packet);
  if (decoded == DECODED_IP)
    flow_table_add(self->table, &packet);
  else if (decoded == DECODED_MALFORMED)
    self->malformed++;
}

/* Reads at most a ringful, so that a flood on one interface cannot keep the thread from its other work. */
static void read_ring(capture_thread *self, pcap_t *ring) {
  struct pollfd ready = {.fd = pcap_fileno(ring), .events = POLLIN};
  for (int block = 0; block < MAX_BLOCKS && poll(&ready, 1, 0) > 0; block++) {
    if (ready.revents & POLLERR) ring_clear_error(ring);
    if (ready.revents & POLLIN) pcap_dispatch(ring, -1, count_frame, (u_char *)self);
  }
  self->drops += ring_take_drops(ring);
}

/* Returns false when it should stop. */
static bool read_rings(capture_thread *self, int wait_ms) {
  struct epoll_event events[MAX_EVENTS];
  int count = MAX_EVENTS;
  bool go_on = true;
  for (int round = 0; count == MAX_EVENTS && round < TAP_MAX_INTERFACES / MAX_EVENTS; round++) {
    count = epoll_wait(self->epoll, events, MAX_EVENTS, round ? 0 : wait_ms);
    for (int i = 0; i < count; i++) {
      if (events[i].data.u32 == STOP) {
        go_on = false;
        continue;
      }
      pthread_mutex_lock(&self->lock);
      pcap_t *ring = self->slots[events[i].data.u32].ring;
      if (ring) read_ring(self, ring);
      pthread_mutex_unlock(&self->lock);
    }
  }
  return go_on;
}

static void drain(capture_thread *self, uint32_t open_second) {
  pthread_mutex_lock(&self->lock);
  flow_table_drain(self->table, open_second, open_second + 2, tick_queue_add, self->queue);
  pthread_mutex_unlock(&self->lock);
  self->open_second = open_second;
}

static int64_t settled_clock(void) { return wall_clock() - CAPTURE_SETTLE_MS * MILLISECOND; }

static void *capture(void *arg) {
  capture_thread *self = arg;
  epoll_ctl(self->epoll, EPOLL_CTL_ADD, self->worker.stop_fd, &(struct epoll_event){EPOLLIN, {.u32 = STOP}});
  for (;;) {
    int64_t now = settled_clock();
    bool due = now / SECOND != self->open_second;
    if (!read_rings(self, due ? 0 : (SECOND - now % SECOND) / MILLISECOND + 1)) return NULL;
    if (due) drain(self, now / SECOND);
  }
}

capture_thread *capture_thread_open(uint32_t max_flows, tick_queue *queue, struct failure *failure) {
  capture_thread *self = calloc(1, sizeof *self);
  if (!self) return fail(failure, ENOMEM, "starting a capture thread"), NULL;
  pthread_mutex_init(&self->lock, NULL);
  self->queue = queue;
  self->open_second = settled_clock() / SECOND;
  self->decoder = decoder_open(false);
  /* A second's sightings stay while the first part of the next comes in. */
  self->table = flow_table_open(max_flows + max_flows / 4);
  self->epoll = epoll_create1(EPOLL_CLOEXEC);
  int error = self->epoll < 0 ? errno : !self->decoder || !self->table ? ENOMEM : 0;
  if (!error) error = worker_start(&self->worker, "weir-capture", capture, self);
  if (!error) return self;
  fail(failure, error, "starting a capture thread");
  capture_thread_close(self);
  return NULL;
}

size_t capture_thread_rings(const capture_thread *self) { return self->rings; }

int capture_thread_add(capture_thread *self, uint32_t interface, pcap_t *ring) {
  uint32_t at = 0;
  while (at < TAP_MAX_INTERFACES && self->slots[at].ring) at++;
  if (at == TAP_MAX_INTERFACES) return ENOSPC;
  pthread_mutex_lock(&self->lock);
  struct epoll_event event = {EPOLLIN, {.u32 = at}};
  int error = epoll_ctl(self->epoll, EPOLL_CTL_ADD, pcap_fileno(ring), &event) ? errno : 0;
  if (!error) {
    self->slots[at] = (struct slot){ring, interface};
    self->rings++;
  }
  pthread_mutex_unlock(&self->lock);
  return error;
}

bool capture_thread_remove(capture_thread *self, uint32_t interface) {
  for (struct slot *slot = self->slots; slot < self->slots + TAP_MAX_INTERFACES; slot++) {
    pcap_t *ring = slot->ring;
    if (!ring || slot->interface != interface) continue;
    pthread_mutex_lock(&self->lock);
    read_ring(self, ring);
    epoll_ctl(self->epoll, EPOLL_CTL_DEL, pcap_fileno(ring), NULL);
    slot->ring = NULL;
    self->rings--;
    pthread_mutex_unlock(&self->lock);
    pcap_close(ring);
    return true;
  }
  return false;
}

void capture_thread_report(capture_thread *self, struct harvest *harvest) {
  uint32_t open_second = self->open_second;
  if (open_second < harvest->open_second) harvest->open_second = open_second;
  harvest->ring_full.packets += atomic_exchange(&self->drops, 0);
  harvest->malformed.packets += atomic_exchange(&self->malformed, 0);
}

void capture_thread_finish(capture_thread *self) {
  if (!self->worker.running) return;
  worker_stop(&self->worker);
  read_rings(self, 0);
  drain(self, wall_clock() / SECOND + 1);
}

void capture_thread_close(capture_thread *self) {
  if (!self) return;
  worker_stop(&self->worker);
  for (size_t i = 0; i < TAP_MAX_INTERFACES; i++)
    if (self->slots[i].ring) pcap_close(self->slots[i].ring);
  if (self->epoll >= 0) close(self->epoll);
  flow_table_close(self->table);
  decoder_close(self->decoder);
  pthread_mutex_destroy(&self->lock);
  free(self);
}
