/* dns.h: reads the question of a DNS message, and the addresses that answer it. */
#ifndef WEIR_DNS_H
#define WEIR_DNS_H

#include <stdbool.h>

#include "name.h"

enum { DNS_HEADER_BYTES = 12, DNS_MAX_RECORDS = 256 };

struct dns_address {
  uint64_t address[2]; /* the bytes of sighting_key.ip */
  uint32_t ttl;
};

struct dns_message {
  uint16_t id, type;
  bool is_answer;
  bool is_cut;   /* the bytes end before the answer section does */
  uint32_t work; /* the bytes of its names, with their pointers followed */
  struct name name;
  uint32_t count;
  struct dns_address addresses[DNS_MAX_RECORDS];
};

/* False unless it is a query for one name's addresses, or the answer to one. The addresses are those of the
 * answer section that belong to the name, or to what its CNAMEs lead to. */
bool dns_read(const uint8_t *bytes, uint32_t size, struct dns_message *);

#endif
