#include "decoder.h"

#include <stdlib.h>

#include "fragment_table.h"
#include "tunnel.h"

/* Sizes of headers, and of what is read of a transport header. */
enum { ETHERNET = 14, IPV4 = 20, IPV6 = 40, PLAIN_TRANSPORT = 16 };

struct decoder {
  bool raw;
  fragment_table *fragments;
};

/* What the transport header says, by source and destination rather than by side. */
struct transport {
  struct datagram_ports ports;
  uint64_t body; /* for fingerprint_of */
  uint32_t tcp_sequence, tcp_payload;
  uint8_t tcp_flags;
  bool from_client, to_client;
};

decoder *decoder_open(bool raw) {
  decoder *self = calloc(1, sizeof *self);
  if (!self) return NULL;
  self->raw = raw;
  if ((self->fragments = fragment_table_open())) return self;
  decoder_close(self);
  return NULL;
}

/* `length` is that of the header and the payload. */
static uint32_t tcp_payload_of(const uint8_t *header, uint32_t length) {
  uint32_t size = (header[12] >> 4) * 4u;
  return length > size ? length - size : 0;
}

static void read_tcp(const struct ip_header *ip, struct transport *transport) {
  struct span tcp = ip->payload;
  transport->body = span_word(tcp, 4);
  if (tcp.captured < 14) return;
  transport->tcp_sequence = big32(tcp.data + 4);
  transport->tcp_payload = tcp_payload_of(tcp.data, ip->bytes - (uint32_t)(tcp.data - ip->start));
  transport->tcp_flags = tcp.data[13];
  uint8_t handshake = transport->tcp_flags & (TCP_FLAG_SYN | TCP_FLAG_ACK);
  transport->from_client = handshake == TCP_FLAG_SYN;
  transport->to_client = handshake == (TCP_FLAG_SYN | TCP_FLAG_ACK);
}

static void read_icmp(struct span icmp, bool raw, struct transport *transport) {
  if (icmp.captured >= 6) {
    bool is_v6 = transport->ports.protocol == PROTOCOL_ICMPV6;
    transport->from_client = icmp.data[0] == (is_v6 ? 128 : 8);
    transport->to_client = icmp.data[0] == (is_v6 ? 129 : 0);
  }
  if (raw) return;
  uint16_t port = ICMP_PORT_OTHER;
  if (transport->from_client || transport->to_client)
    port = big16(icmp.data + 4) ? big16(icmp.data + 4) : ICMP_PORT_ID_ZERO;
  transport->ports.source = transport->to_client ? 0 : port;
  transport->ports.destination = transport->to_client ? port : 0;
}

static struct transport read_transport(const struct ip_header *ip, bool raw) {
  struct transport transport = {.ports.protocol = ip->protocol};
  if (ip->fragment_offset) return transport;
  struct span span = ip->payload;
  bool has_ports =
      ip->protocol == PROTOCOL_TCP || ip->protocol == PROTOCOL_UDP || ip->protocol == PROTOCOL_SCTP;
  if (has_ports && span.captured >= 4) {
    transport.ports.source = big16(span.data);
    transport.ports.destination = big16(span.data + 2);
  }
  if (ip->protocol == PROTOCOL_TCP) {
    read_tcp(ip, &transport);
    return transport;
  }
  transport.body = span_word(span, 8);
  if (ip->protocol == PROTOCOL_ICMP || ip->protocol == PROTOCOL_ICMPV6) read_icmp(span, raw, &transport);
  return transport;
}

static struct datagram_ports share_ports(fragment_table *fragments, const struct ip_header *ip,
                                         uint32_t second, struct datagram_ports own) {
  struct datagram_key key = {
      .source = {ip->source[0], ip->source[1]},
      .destination = {ip->destination[0], ip->destination[1]},
      .id = ip->fragment_id,
      .protocol = ip->is_ipv6 ? 0 : ip->protocol,
  };
  if (ip->fragment_offset == 0) {
    fragment_table_put(fragments, &key, second, own);
    return own;
  }
  const struct datagram_ports *first = fragment_table_find(fragments, &key, second);
  return first ? *first : own;
}

/* FAR is the lower address, then the lower port. */
static uint8_t canonical_sender(const struct ip_header *ip, struct datagram_ports ports) {
  __uint128_t source = (__uint128_t)__builtin_bswap64(ip->source[0]) << 64 | __builtin_bswap64(ip->source[1]);
  __uint128_t destination =
      (__uint128_t)__builtin_bswap64(ip->destination[0]) << 64 | __builtin_bswap64(ip->destination[1]);
  bool greater = source == destination ? ports.source > ports.destination : source > destination;
  return greater ? NEAR : FAR;
}

static void write_address(uint32_t address[4], uint64_t high, uint64_t low) {
  memcpy(address, &high, sizeof high);
  memcpy(address + 2, &low, sizeof low);
}

static void place(const struct frame *frame, const struct ip_header *ip, struct datagram_ports ports,
                  struct packet *packet) {
  struct sighting_key *key = &packet->key;
  enum direction direction = frame->direction;
  key->interface = frame->interface;
  key->second = frame->second;
  packet->microseconds = frame->second * 1000000u + frame->microsecond;
  if (frame->link_type == LINK_SLL2) {
    key->interface = big32(frame->data + 4);
    direction = frame->data[10] == SLL_OUTGOING ? DIRECTION_TRANSMITTED : DIRECTION_RECEIVED;
  }
  uint8_t sender = direction == DIRECTION_TRANSMITTED ? NEAR : FAR;
  if (direction == DIRECTION_UNKNOWN) sender = canonical_sender(ip, ports);
  key->marks = direction == DIRECTION_UNKNOWN ? MARK_UNDIRECTED : 0;
  /* Swapped by masking, which is faster than a branch or than indexing by the sender. */
  uint64_t swap = -(uint64_t)sender;
  uint64_t high = (ip->source[0] ^ ip->destination[0]) & swap;
  uint64_t low = (ip->source[1] ^ ip->destination[1]) & swap;
  uint16_t port = (uint16_t)((ports.source ^ ports.destination) & swap);
  write_address(key->ip[FAR], ip->source[0] ^ high, ip->source[1] ^ low);
  write_address(key->ip[NEAR], ip->destination[0] ^ high, ip->destination[1] ^ low);
  key->port[FAR] = ports.source ^ port;
  key->port[NEAR] = ports.destination ^ port;
  key->protocol = ports.protocol;
  packet->sender = sender;
}

static void describe(const struct ip_header *ip, const struct transport *transport, struct packet *packet) {
  packet->fingerprint = fingerprint_of(transport->ports.protocol, ip->id, transport->body);
  packet->bytes = ip->bytes;
  packet->tcp_sequence = transport->tcp_sequence;
  packet->tcp_payload = transport->tcp_payload;
  packet->id = ip->is_ipv6 ? 0 : (uint16_t)ip->id;
  packet->tcp_flags = transport->tcp_flags;
  packet->hints =
      (uint8_t)(transport->from_client << packet->sender | transport->to_client << !packet->sender);
}

/* TCP or UDP, of which PLAIN_TRANSPORT bytes are there. It masks where read_transport branches, because a
 * mix of the two cannot be predicted. */
static bool read_plain_transport(const struct frame *frame, const struct ip_header *ip, const uint8_t *header,
                                 struct packet *packet) {
  uint32_t is_tcp = ip->protocol == PROTOCOL_TCP, is_udp = ip->protocol == PROTOCOL_UDP;
  uint16_t port = big16(header + 2);
  if (is_tcp + is_udp == 0 || tunnel_has_port(port)) return false;
  uint8_t flags = header[13] & -is_tcp, handshake = flags & (TCP_FLAG_SYN | TCP_FLAG_ACK);
  struct transport transport = {
      .ports = {big16(header), port, ip->protocol},
      .body = native64(header + 8 - 4 * is_tcp),
      .tcp_sequence = big32(header + 4) & -is_tcp,
      .tcp_payload = tcp_payload_of(header, ip->bytes - (ip->is_ipv6 ? IPV6 : IPV4)) & -is_tcp,
      .tcp_flags = flags,
      .from_client = handshake == TCP_FLAG_SYN,
      .to_client = handshake == (TCP_FLAG_SYN | TCP_FLAG_ACK),
  };
  packet->key.tunnel_protocol = packet->key.tunnel_overhead = 0;
  place(frame, ip, transport.ports, packet);
  describe(ip, &transport, packet);
  packet->transport_at = (uint16_t)(header - frame->data);
  return true;
}

/* A short way for most frames: Ethernet, IP with no option or fragment, then TCP or UDP that is no tunnel.
 * False for any other. */
static bool read_plain(const struct frame *frame, struct packet *packet) {
  if (frame->link_type != LINK_ETHERNET || frame->captured < ETHERNET + IPV4 + PLAIN_TRANSPORT) return false;
  const uint8_t *header = frame->data + ETHERNET;
  uint16_t type = big16(header - 2);
  if (type == ETHER_IPV4) {
    struct ip_header ip = {
        .source = {0, ip_mapped(header + 12)},
        .destination = {0, ip_mapped(header + 16)},
        .bytes = big16(header + 2),
        .id = big16(header + 4),
        .protocol = header[9],
    };
    return header[0] == 0x45 && !(big16(header + 6) & 0x3fff) && ip.bytes >= IPV4 + PLAIN_TRANSPORT &&
           read_plain_transport(frame, &ip, header + IPV4, packet);
  }
  if (type != ETHER_IPV6 || frame->captured < ETHERNET + IPV6 + PLAIN_TRANSPORT) return false;
  struct ip_header ip = {
      .source = {native64(header + 8), native64(header + 16)},
      .destination = {native64(header + 24), native64(header + 32)},
      .bytes = big16(header + 4) + (uint32_t)IPV6,
      .id = big32(header) & 0xfffff,
      .is_ipv6 = true,
      .protocol = header[6],
  };
  return header[0] >> 4 == 6 && ip.bytes >= IPV6 + PLAIN_TRANSPORT &&
         read_plain_transport(frame, &ip, header + IPV6, packet);
}

static __attribute__((flatten, noinline)) enum decoded read_any(decoder *self, const struct frame *frame,
                                                                struct packet *packet) {
  struct span span = {frame->data, frame->captured,
                      frame->length > frame->captured ? frame->length : frame->captured};
  enum network network = link_layer_skip(frame->link_type, &span);
  if (network == NETWORK_OTHER) return DECODED_NOT_IP;
  struct ip_header ip;
  if (!ip_header_read(network, span, &ip)) return DECODED_MALFORMED;

  packet->key.tunnel_protocol = packet->key.tunnel_overhead = 0;
  if (!self->raw && tunnel_is_likely(&ip)) {
    uint8_t outermost_protocol = ip.protocol;
    ip = tunnel_innermost(ip);
    packet->key.tunnel_protocol = ip.start == span.data ? 0 : outermost_protocol;
    packet->key.tunnel_overhead = (uint8_t)((ip.start - span.data) / 2);
  }

  struct transport transport = read_transport(&ip, self->raw);
  if (ip.fragmented) transport.ports = share_ports(self->fragments, &ip, frame->second, transport.ports);
  place(frame, &ip, transport.ports, packet);
  describe(&ip, &transport, packet);
  ptrdiff_t at = ip.payload.data - frame->data;
  packet->transport_at = ip.fragment_offset || !ip.payload.captured || at > UINT16_MAX ? 0 : (uint16_t)at;
  return DECODED_IP;
}

__attribute__((flatten)) enum decoded decoder_read(decoder *self, const struct frame *frame,
                                                   struct packet *packet) {
  if (read_plain(frame, packet)) return DECODED_IP;
  /* A copy, so that the caller's frame can stay in registers on the usual path. */
  struct frame copy = *frame;
  return read_any(self, &copy, packet);
}

void decoder_close(decoder *self) {
  if (!self) return;
  fragment_table_close(self->fragments);
  free(self);
}
