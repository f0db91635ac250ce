/* tunnel.h: looks inside VXLAN, Geneve, GRE and IP-in-IP. */
#ifndef WEIR_TUNNEL_H
#define WEIR_TUNNEL_H

#include "ip_header.h"
#include "sighting.h"

static inline bool tunnel_has_port(uint16_t port) {
  return port == PORT_VXLAN || port == PORT_VXLAN_LINUX || port == PORT_GENEVE;
}

/* A quick test that spares most packets the call below. */
static inline bool tunnel_is_likely(const struct ip_header *ip) {
  if (ip->payload.captured < 8 || ip->fragmented) return false;
  if (tunnel_has_port(big16(ip->payload.data + 2)))
    if (ip->protocol == PROTOCOL_UDP) return true;
  return ip->protocol == PROTOCOL_IPIP || ip->protocol == PROTOCOL_IPV6 || ip->protocol == PROTOCOL_GRE;
}

/* The innermost sound IP header, which is the given one if it carries no other. */
struct ip_header tunnel_innermost(struct ip_header);

#endif
