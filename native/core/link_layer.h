/* link_layer.h: finds the IP header behind whatever frames it. */
#ifndef WEIR_LINK_LAYER_H
#define WEIR_LINK_LAYER_H

#include "span.h"

enum link_type {
  LINK_NULL = 0,
  LINK_ETHERNET = 1,
  LINK_RAW_OLD = 12, /* what some systems wrote for LINK_RAW */
  LINK_RAW_OPENBSD = 14,
  LINK_RAW = 101,
  LINK_LOOP = 108,
  LINK_SLL = 113,
  LINK_IPV4 = 228,
  LINK_IPV6 = 229,
  LINK_SLL2 = 276,
};

enum { SLL_BYTES = 16, SLL2_BYTES = 20, SLL_OTHER_HOST = 3, SLL_OUTGOING = 4 };

enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86dd, ETHER_BRIDGED = 0x6558 };

enum network { NETWORK_OTHER, NETWORK_IPV4, NETWORK_IPV6 };

/* Both move the span to the header that they name, which may itself be cut off. */
enum network link_layer_skip(uint32_t link_type, struct span *);
enum network link_layer_follow(uint16_t ether_type, struct span *);

#endif
