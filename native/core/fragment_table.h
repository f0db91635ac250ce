/* fragment_table.h: the ports of recent fragmented datagrams, which only their first fragments carry. */
#ifndef WEIR_FRAGMENT_TABLE_H
#define WEIR_FRAGMENT_TABLE_H

#include <stdbool.h>
#include <stdint.h>

struct datagram_key {
  uint64_t source[2], destination[2];
  uint64_t id;
  uint64_t protocol; /* 0 for IPv6, whose fragments need not agree on it */
};

struct datagram_ports {
  uint16_t source, destination;
  uint8_t protocol;
};

typedef struct fragment_table fragment_table;

/* Holds 8,192 datagrams, each for a minute. The oldest make room. */
fragment_table *fragment_table_open(void);
void fragment_table_put(fragment_table *, const struct datagram_key *, uint32_t second,
                        struct datagram_ports);
/* NULL if the first fragment was not seen. */
const struct datagram_ports *fragment_table_find(fragment_table *, const struct datagram_key *,
                                                 uint32_t second);
/* Accepts NULL. */
void fragment_table_close(fragment_table *);

#endif
