#include "tunnel.h"

/* What sighting_key.tunnel_overhead can express. It also bounds how deep tunnels nest. */
enum { MAX_OVERHEAD = 2 * UINT8_MAX };

enum { VXLAN_HAS_VNI = 0x08 };
enum {
  GRE_CHECKSUM = 0x8000,
  GRE_ROUTING = 0x4000,
  GRE_KEY = 0x2000,
  GRE_SEQUENCE = 0x1000,
  GRE_VERSION = 7
};

static enum network skip_gre(struct span *span) {
  uint16_t flags = big16(span->data), type = big16(span->data + 2);
  uint32_t words = 1u + !!(flags & GRE_CHECKSUM) + !!(flags & GRE_KEY) + !!(flags & GRE_SEQUENCE);
  if (flags & (GRE_ROUTING | GRE_VERSION) || !span_skip(span, 4 * words)) return NETWORK_OTHER;
  return link_layer_follow(type, span);
}

static enum network skip_udp_tunnel(struct span *span) {
  const uint8_t *udp = span->data;
  if (!span_skip(span, 16)) return NETWORK_OTHER;
  const uint8_t *header = udp + 8;
  if (big16(udp + 2) != PORT_GENEVE)
    return header[0] & VXLAN_HAS_VNI ? link_layer_follow(ETHER_BRIDGED, span) : NETWORK_OTHER;
  uint32_t version = header[0] >> 6, option_words = header[0] & 63;
  if (version != 0 || !span_skip(span, 4 * option_words)) return NETWORK_OTHER;
  return link_layer_follow(big16(header + 2), span);
}

static enum network skip_tunnel(uint8_t protocol, struct span *span) {
  if (protocol == PROTOCOL_UDP) return skip_udp_tunnel(span);
  if (protocol == PROTOCOL_GRE) return skip_gre(span);
  return protocol == PROTOCOL_IPIP ? NETWORK_IPV4 : NETWORK_IPV6;
}

__attribute__((noinline)) struct ip_header tunnel_innermost(struct ip_header ip) {
  const uint8_t *outermost = ip.start;
  while (tunnel_is_likely(&ip)) {
    struct span span = ip.payload;
    struct ip_header inner;
    enum network network = skip_tunnel(ip.protocol, &span);
    /* Anyone may send to a tunnel's port, so what is inside may not claim more bytes than carried it. */
    if (!ip_header_read(network, span, &inner) || inner.bytes > span.length) break;
    long overhead = inner.start - outermost;
    if (overhead > MAX_OVERHEAD || overhead % 2) break;
    ip = inner;
  }
  return ip;
}
