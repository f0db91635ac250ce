#include <pthread.h>
#include <string.h>

#include "../../native/core/flow_table.h"
#include "../../native/core/tick_queue.h"
#include "check.h"

enum { SYN = 2, ACK = 16 };

struct collected {
  size_t count;
  struct sighting sightings[8192];
};

static void collect(const struct sighting *sightings, size_t count, void *arg) {
  struct collected *into = arg;
  CHECK(count > 0 && into->count + count <= COUNT(into->sightings));
  memcpy(into->sightings + into->count, sightings, count * sizeof *sightings);
  into->count += count;
}

static const struct collected *drain(flow_table *table, uint32_t keep_from, uint32_t keep_to) {
  static struct collected collected;
  collected.count = 0;
  flow_table_drain(table, keep_from, keep_to, collect, &collected);
  return &collected;
}

static struct packet packet_of(uint32_t flow, uint32_t second, enum side sender) {
  return (struct packet){
      .key = {.ip = {{0, 0, 0, flow + 1}, {0, 0, 0, 9}},
              .port = {1, 2},
              .protocol = 6,
              .interface = 1,
              .second = second},
      .bytes = 100,
      .sender = sender,
  };
}

static void a_sighting_sums_each_side_and_keeps_its_first_fingerprint(void) {
  flow_table *table = flow_table_open(8);
  struct packet first = packet_of(0, 1, NEAR), reply = packet_of(0, 1, FAR);
  first.fingerprint = 11, first.tcp_flags = SYN, first.hints = HINT_NEAR_IS_CLIENT;
  reply.fingerprint = 13, reply.tcp_flags = ACK, reply.bytes = UINT32_MAX;
  flow_table_add(table, &first);
  flow_table_add(table, &reply);
  flow_table_add(table, &reply);
  const struct collected *all = drain(table, 1, 0);
  const struct sighting_counts *counts = &all->sightings[0].counts;
  CHECK(all->count == 1 && counts->packets[NEAR] == 1 && counts->packets[FAR] == 2);
  CHECK(counts->bytes[NEAR] == 100 && counts->bytes[FAR] == 2ull * UINT32_MAX);
  CHECK(counts->tcp_flags[NEAR] == SYN && counts->tcp_flags[FAR] == ACK);
  CHECK(counts->fingerprint_low[NEAR] == 11 && counts->fingerprint_low[FAR] == 13);
  CHECK(counts->hints == HINT_NEAR_IS_CLIENT);
  flow_table_close(table);
}

static void a_repeated_syn_and_a_syn_ack_open_nothing(void) {
  flow_table *table = flow_table_open(8);
  const uint32_t segments[][2] = {{SYN, 0}, {SYN, 0}, {SYN | ACK, 5}, {SYN, 7}, {SYN, 7}, {ACK, 8}};
  for (size_t i = 0; i < COUNT(segments); i++) {
    struct packet packet = packet_of(0, 1, FAR);
    packet.tcp_flags = (uint8_t)segments[i][0], packet.tcp_sequence = segments[i][1];
    flow_table_add(table, &packet);
  }
  const struct sighting_counts *counts = &drain(table, 1, 0)->sightings[0].counts;
  CHECK(counts->opens == 2 && counts->syn_sequence == 7);
  flow_table_close(table);
}

static void a_full_table_counts_new_flows_by_interface_protocol_and_second(void) {
  flow_table *table = flow_table_open(2);
  for (uint32_t flow = 0; flow < 2 + 80; flow++) {
    CHECK(flow_table_is_full(table) == (flow >= 2));
    struct packet packet = packet_of(flow, 1 + flow % 2, FAR);
    packet.key.interface = flow / 2 % 2, packet.key.protocol = flow / 4 % 2 ? 6 : 17;
    flow_table_add(table, &packet);
  }
  const struct collected *all = drain(table, 1, 0);
  CHECK(all->count == 2 + 8 && !flow_table_is_full(table));
  for (const struct sighting *sighting = all->sightings + 2; sighting < all->sightings + 10; sighting++) {
    CHECK(sighting->key.marks == MARK_OVERFLOW && sighting->key.ip[FAR][3] == 0 &&
          sighting->key.port[NEAR] == 0);
    CHECK(sighting->counts.packets[FAR] == 10 && sighting->counts.bytes[FAR] == 1000);
  }
  flow_table_close(table);
}

static void the_total_holds_when_even_the_overflow_has_no_room(void) {
  flow_table *table = flow_table_open(100);
  for (uint32_t flow = 0; flow < 20000; flow++) {
    struct packet packet = packet_of(flow, 1, FAR);
    packet.key.interface = flow;
    flow_table_add(table, &packet);
  }
  const struct collected *all = drain(table, 1, 0);
  uint64_t bytes = 0;
  for (size_t i = 0; i < all->count; i++) bytes += all->sightings[i].counts.bytes[FAR];
  CHECK(bytes == 20000 * 100);
  flow_table_close(table);
}

static void a_burst_stops_short_of_overflow(void) {
  flow_table *table = flow_table_open(3);
  struct packet packets[5];
  for (uint32_t i = 0; i < 5; i++) packets[i] = packet_of(i, 1, FAR);
  CHECK(flow_table_add_until_full(table, packets, 5) == 3 && drain(table, 1, 0)->count == 3);
  flow_table_close(table);
}

static void random_adds_and_partial_drains_agree_with_a_plain_array(void) {
  enum { FLOWS = 1500, SECONDS = 4 };
  static uint32_t expected[SECONDS][FLOWS];
  uint64_t seed = 1;
  flow_table *table = flow_table_open(FLOWS * SECONDS + 1);
  for (int round = 0; round < 300; round++) {
    for (uint32_t left = random_below(&seed, round % 7 ? 100 : 9000); left > 0; left--) {
      uint32_t flow = random_below(&seed, FLOWS), second = random_below(&seed, SECONDS);
      struct packet packet = packet_of(flow, second, FAR);
      if (round % 2)
        flow_table_add(table, &packet);
      else
        CHECK(flow_table_add_until_full(table, &packet, 1) == 1);
      expected[second][flow]++;
    }
    uint32_t from = random_below(&seed, SECONDS), to = random_below(&seed, SECONDS);
    const struct collected *gone = drain(table, from, to);
    for (const struct sighting *sighting = gone->sightings; sighting < gone->sightings + gone->count;
         sighting++) {
      uint32_t *packets = &expected[sighting->key.second][sighting->key.ip[FAR][3] - 1];
      CHECK(sighting->key.second < from || sighting->key.second > to);
      CHECK(sighting->counts.packets[FAR] == *packets);
      *packets = 0;
    }
    for (uint32_t second = 0; second < SECONDS; second++)
      for (uint32_t flow = 0; flow < FLOWS; flow++)
        CHECK((second >= from && second <= to) || !expected[second][flow]);
  }
  flow_table_close(table);
}

static void add_seconds(tick_queue *queue, const uint32_t *seconds, size_t count) {
  struct sighting sightings[8];
  for (size_t i = 0; i < count; i++)
    sightings[i] =
        (struct sighting){.key.second = seconds[i], .counts = {.bytes = {10, 20}, .packets = {1, 2}}};
  tick_queue_add(sightings, count, queue);
}

static void ticks_come_oldest_first_but_for_the_kept_ones(void) {
  tick_queue *queue = tick_queue_open(100);
  add_seconds(queue, (uint32_t[]){9, 5, 5, 7, 1, 6, 9, 1}, 8);
  struct tick *ticks = tick_queue_take(queue, 5, 6);
  CHECK(ticks->second == 1 && ticks->count == 2 && ticks->next->second == 7);
  CHECK(ticks->next->next->second == 9 && ticks->next->next->count == 2 && !ticks->next->next->next);
  ticks_free(ticks);
  ticks = tick_queue_take(queue, 6, 6);
  CHECK(ticks->second == 5 && ticks->count == 2 && !ticks->next);
  ticks_free(ticks);
  tick_queue_close(queue);
}

static void a_full_queue_sheds_and_counts_until_it_is_emptied(void) {
  tick_queue *queue = tick_queue_open(3);
  for (int round = 0; round < 2; round++) {
    add_seconds(queue, (uint32_t[]){1, 1, 1, 1, 2}, 5);
    struct shed shed = tick_queue_take_shed(queue);
    struct tick *ticks = tick_queue_take(queue, 1, 0);
    CHECK(shed.packets == 6 && shed.bytes == 60 && ticks->count == 3 && !ticks->next);
    ticks_free(ticks);
  }
  tick_queue_close(queue);
}

static void *produce(void *queue) {
  for (uint32_t i = 0; i < 50000; i++) add_seconds(queue, (uint32_t[]){i % 50, i % 7}, 2);
  return NULL;
}

static size_t take_all(tick_queue *queue) {
  size_t count = 0;
  struct tick *ticks = tick_queue_take(queue, 1, 0);
  for (struct tick *tick = ticks; tick; tick = tick->next) count += tick->count;
  ticks_free(ticks);
  return count;
}

static void threads_lose_nothing_in_the_queue(void) {
  tick_queue *queue = tick_queue_open(SIZE_MAX);
  pthread_t threads[3];
  size_t taken = 0;
  for (size_t i = 0; i < COUNT(threads); i++) CHECK(pthread_create(&threads[i], NULL, produce, queue) == 0);
  for (int i = 0; i < 5000; i++) taken += take_all(queue);
  for (size_t i = 0; i < COUNT(threads); i++) pthread_join(threads[i], NULL);
  CHECK(taken + take_all(queue) == COUNT(threads) * 100000);
  tick_queue_close(queue);
}

int main(void) {
  RUN(a_sighting_sums_each_side_and_keeps_its_first_fingerprint);
  RUN(a_repeated_syn_and_a_syn_ack_open_nothing);
  RUN(a_full_table_counts_new_flows_by_interface_protocol_and_second);
  RUN(the_total_holds_when_even_the_overflow_has_no_room);
  RUN(a_burst_stops_short_of_overflow);
  RUN(random_adds_and_partial_drains_agree_with_a_plain_array);
  RUN(ticks_come_oldest_first_but_for_the_kept_ones);
  RUN(a_full_queue_sheds_and_counts_until_it_is_emptied);
  RUN(threads_lose_nothing_in_the_queue);
}
