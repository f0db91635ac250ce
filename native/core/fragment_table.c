#include "fragment_table.h"

#include <stdlib.h>

#include "bound.h"
#include "hash.h"

enum { SETS = BOUND(1024, 1), WAYS = 8, LIFETIME_SECONDS = 60 };

_Static_assert(sizeof(struct datagram_key) == HASH_WORDS * 8, "hash_of reads the whole key");

struct datagram {
  struct datagram_key key;
  uint32_t second;
  struct datagram_ports ports;
  bool used;
};

struct fragment_table {
  struct hash_seed seed;
  uint8_t oldest[SETS];
  struct datagram sets[SETS][WAYS];
};

fragment_table *fragment_table_open(void) {
  fragment_table *table = calloc(1, sizeof *table);
  if (table && hash_seed_fill(&table->seed)) return table;
  free(table);
  return NULL;
}

static struct datagram *find_in(struct datagram *set, const struct datagram_key *key) {
  for (struct datagram *datagram = set; datagram < set + WAYS; datagram++)
    if (datagram->used && memcmp(&datagram->key, key, sizeof *key) == 0) return datagram;
  return NULL;
}

void fragment_table_put(fragment_table *table, const struct datagram_key *key, uint32_t second,
                        struct datagram_ports ports) {
  size_t set = hash_of(&table->seed, key) % SETS;
  struct datagram *datagram = find_in(table->sets[set], key);
  if (!datagram) datagram = &table->sets[set][table->oldest[set]++ % WAYS];
  *datagram = (struct datagram){.key = *key, .second = second, .ports = ports, .used = true};
}

const struct datagram_ports *fragment_table_find(fragment_table *table, const struct datagram_key *key,
                                                 uint32_t second) {
  const struct datagram *datagram = find_in(table->sets[hash_of(&table->seed, key) % SETS], key);
  if (!datagram || llabs((long long)second - datagram->second) > LIFETIME_SECONDS) return NULL;
  return &datagram->ports;
}

void fragment_table_close(fragment_table *table) { free(table); }
