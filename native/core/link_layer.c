#include "link_layer.h"

#include "decoder.h"

enum {
  ETHER_NONE = 0xffff,
  ETHER_MAX_LENGTH = 1500, /* up to here the field is an 802.3 length, and LLC follows */
  ETHER_VLAN = 0x8100,
  ETHER_QINQ = 0x88a8,
  ETHER_QINQ_OLD = 0x9100,
  ETHER_MPLS = 0x8847,
  ETHER_MPLS_MULTICAST = 0x8848,
  ETHER_PPPOE = 0x8864,
  SLL_LLC = 4,
};

static uint16_t skip_typed_header(struct span *span, uint32_t size, uint32_t type_at) {
  const uint8_t *header = span->data;
  return span_skip(span, size) ? big16(header + type_at) : ETHER_NONE;
}

static uint16_t skip_llc(struct span *span) {
  const uint8_t *header = span->data;
  if (!span_skip(span, 3) || header[2] != 3) return ETHER_NONE;
  if (big16(header) == 0x0606) return ETHER_IPV4;
  if (big16(header) != 0xaaaa || !span_skip(span, 5)) return ETHER_NONE;
  /* Under any other organisation's code the last field is not an EtherType. */
  bool is_ether_type = big16(header + 3) == 0 && (header[5] == 0 || header[5] == 0xf8);
  return is_ether_type ? big16(header + 6) : ETHER_NONE;
}

static uint16_t skip_mpls(struct span *span) {
  const uint8_t *label;
  do {
    label = span->data;
    if (!span_skip(span, 4)) return ETHER_NONE;
  } while (!(label[2] & 1));
  if (span->captured == 0) return ETHER_NONE;
  /* MPLS does not name its payload. By convention the first four bits do; 0 is a pseudowire's control word.
   */
  switch (span->data[0] >> 4) {
  case 0:
    return span_skip(span, 4) ? ETHER_BRIDGED : ETHER_NONE;
  case 4:
    return ETHER_IPV4;
  case 6:
    return ETHER_IPV6;
  default:
    return ETHER_NONE;
  }
}

static uint16_t skip_pppoe(struct span *span) {
  const uint8_t *header = span->data;
  if (!span_skip(span, 7)) return ETHER_NONE;
  uint16_t protocol = header[6];
  bool compressed = protocol & 1;
  if (!compressed) protocol = span_skip(span, 1) ? big16(header + 6) : 0;
  if (protocol == 0x21) return ETHER_IPV4;
  if (protocol == 0x57) return ETHER_IPV6;
  return protocol == 0x281 || protocol == 0x283 ? ETHER_MPLS : ETHER_NONE;
}

/* Every step consumes bytes or gives ETHER_NONE, so the frame's size bounds the loop. */
static __attribute__((noinline)) enum network follow_stack(uint16_t type, struct span *span) {
  for (;;) {
    switch (type) {
    case ETHER_IPV4:
      return NETWORK_IPV4;
    case ETHER_IPV6:
      return NETWORK_IPV6;
    case ETHER_BRIDGED:
      type = skip_typed_header(span, 14, 12);
      break;
    case ETHER_VLAN:
    case ETHER_QINQ:
    case ETHER_QINQ_OLD:
      type = skip_typed_header(span, 4, 2);
      break;
    case ETHER_MPLS:
    case ETHER_MPLS_MULTICAST:
      type = skip_mpls(span);
      break;
    case ETHER_PPPOE:
      type = skip_pppoe(span);
      break;
    default:
      if (type > ETHER_MAX_LENGTH) return NETWORK_OTHER;
      type = skip_llc(span);
    }
  }
}

enum network link_layer_follow(uint16_t type, struct span *span) {
  if (type == ETHER_IPV4) return NETWORK_IPV4;
  if (type == ETHER_IPV6) return NETWORK_IPV6;
  /* A copy, so that the caller's span can stay in registers on the usual path. */
  struct span rest = *span;
  enum network network = follow_stack(type, &rest);
  *span = rest;
  return network;
}

/* In a cooked header the small numbers are not lengths but CAN, netlink and the like. */
static uint16_t cooked_type(uint16_t type) {
  return type > ETHER_MAX_LENGTH || type == SLL_LLC ? type : ETHER_NONE;
}

static uint16_t skip_loopback(struct span *span) {
  const uint8_t *header = span->data;
  if (!span_skip(span, 4)) return ETHER_NONE;
  /* The family is in the byte order of the machine that captured, and each system numbers IPv6 its own way.
   */
  uint32_t family = big32(header);
  if (family > 0xffff) family = __builtin_bswap32(family);
  if (family == 2) return ETHER_IPV4;
  return family == 24 || family == 28 || family == 30 ? ETHER_IPV6 : ETHER_NONE;
}

static uint16_t skip_link_header(uint32_t link_type, struct span *span) {
  if (link_type == LINK_ETHERNET) return skip_typed_header(span, 14, 12);
  if (link_type == LINK_SLL2) return cooked_type(skip_typed_header(span, SLL2_BYTES, 0));
  if (link_type == LINK_SLL) return cooked_type(skip_typed_header(span, SLL_BYTES, 14));
  if (link_type == LINK_NULL || link_type == LINK_LOOP) return skip_loopback(span);
  if (!decoder_knows(link_type)) return ETHER_NONE;
  return span->captured > 0 && span->data[0] >> 4 == 6 ? ETHER_IPV6 : ETHER_IPV4;
}

enum network link_layer_skip(uint32_t link_type, struct span *span) {
  return link_layer_follow(skip_link_header(link_type, span), span);
}

bool decoder_knows(uint32_t link_type) {
  switch (link_type) {
  case LINK_NULL:
  case LINK_ETHERNET:
  case LINK_RAW_OLD:
  case LINK_RAW_OPENBSD:
  case LINK_RAW:
  case LINK_LOOP:
  case LINK_SLL:
  case LINK_IPV4:
  case LINK_IPV6:
  case LINK_SLL2:
    return true;
  default:
    return false;
  }
}
