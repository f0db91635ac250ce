/* links.h: the host's interfaces and their addresses, as a follower's subject. */
#ifndef WEIR_LINKS_H
#define WEIR_LINKS_H

#include "follower.h"

/* ../links.ts reads this layout. Link types and kinds are Linux's on every system. */
struct link_event {
  uint32_t index, master;
  uint16_t link_type, tunnel_port;
  uint8_t change;
  uint8_t is_address; /* then only `index`, `address` and `prefix` are filled */
  uint8_t prefix, unused;
  char name[16], kind[16];
  uint8_t address[16];
};

_Static_assert(sizeof(struct link_event) == 64, "../links.ts has the same layout");

/* Its records are of `struct link_event`. */
extern const struct subject LINKS;

#endif
