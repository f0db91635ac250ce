/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* meter.c: sums packets into sightings at a tc hook. It never writes to a packet or decides its fate. */
#include "parse.h"
#include "tables.h"

/* TCX_NEXT and TC_ACT_UNSPEC. Any other result would skip the programs after this one, the CNI's too. */
enum { NEXT_PROGRAM = -1 };

/* A GSO or GRO super-packet is several on the wire, and each repeats the headers. */
static __always_inline uint32_t count_segments(struct __sk_buff *skb, const struct packet *packet,
                                               uint32_t *bytes) {
  uint32_t size = skb->gso_size, segments = skb->gso_segs;
  *bytes = packet->length;
  if (size == 0) return 1;
  uint8_t protocol = packet->key.protocol;
  uint32_t headers = packet->transport_at - packet->ip_at;
  headers += protocol == IPPROTO_TCP    ? (packet->transport.bytes[12] >> 4) * 4
             : protocol == IPPROTO_SCTP ? 12
                                        : 8;
  if (packet->length <= headers) return 1;
  uint32_t payload = packet->length - headers;
  if (segments == 0) segments = (payload + size - 1) / size; /* a virtual machine's packets come without */
  *bytes = payload + segments * (headers - packet->jumbo_bytes);
  return segments;
}

static __always_inline uint64_t fingerprint(const struct packet *packet) {
  const uint32_t *words = packet->transport.words;
  uint64_t body =
      packet->key.protocol == IPPROTO_TCP ? (uint64_t)words[2] << 32 | words[1] : packet->transport.longs[1];
  return packet->is_later_fragment ? 0 : fingerprint_of(packet->key.protocol, packet->id, body);
}

static __always_inline void count(struct __sk_buff *skb, struct packet *packet, int sender) {
  const struct turn *shared = element(&turn, 0);
  if (!shared) return;
  /* Read once: the loader may change it meanwhile. */
  uint64_t edge = *(volatile uint64_t *)&shared->edge;
  struct turn now = {*(volatile uint32_t *)&shared->number, shared->cell_mask, shared->seed, edge};
  if (edge != 0 && bpf_ktime_get_ns() >= edge) now.number = edge & 1;
  struct burst *burst = element(&bursts, now.number);
  if (!burst) return;
  find_ports(packet, sender);
  packet->key.interface = skb->ifindex;

  /* A core runs one tc program at a time, so nothing else touches its burst. */
  uint32_t place = burst->count % BURST;
  struct tally *tally = &burst->tallies[place];
  tally->key = packet->key;
  tally->home = home_of(&now, &packet->key);
  tally->fingerprint = fingerprint(packet);
  tally->packets = count_segments(skb, packet, &tally->bytes);
  tally->sender = sender;
  tally->hints = packet->hints;
  tally->tcp_flags =
      packet->key.protocol == IPPROTO_TCP && !packet->is_later_fragment ? packet->transport.bytes[13] : 0;
  tally->opens = (tally->tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
  tally->syn_sequence = bpf_ntohl(packet->transport.words[1]);
  /* A SYN does not wait, so that it is its side's first packet on every interface. */
  if (tally->tcp_flags & TCP_SYN)
    weir_apply(now.number, place);
  else if (++burst->count == BURST)
    apply_burst(now.number, burst);
}

static __always_inline int meter(struct __sk_buff *skb, uint32_t at, int sender) {
  uint16_t type = skip_link_tags(skb, bpf_ntohs(skb->protocol), &at);
  if (!is_ip(type)) return NEXT_PROGRAM;
  struct packet packet = {0};
  if (!read_ip(skb, type, at, sender, &packet)) {
    miss(MISSED_MALFORMED, 1, 0);
    return NEXT_PROGRAM;
  }
  type = open_tunnel(skb, &packet, &at);
  if (is_ip(type) && at - packet.ip_at <= 2 * UINT8_MAX) {
    struct packet inner = {.key.tunnel_protocol = packet.key.protocol,
                           .key.tunnel_overhead = (at - packet.ip_at) / 2};
    if (read_ip(skb, type, at, sender, &inner)) packet = inner;
  }
  count(skb, &packet, sender);
  return NEXT_PROGRAM;
}

SEC("tc") int weir_eth_in(struct __sk_buff *skb) { return meter(skb, ETH_HLEN, FAR); }
SEC("tc") int weir_eth_out(struct __sk_buff *skb) { return meter(skb, ETH_HLEN, NEAR); }
/* For devices with no link header: tun, WireGuard, IP-in-IP. */
SEC("tc") int weir_ip_in(struct __sk_buff *skb) { return meter(skb, 0, FAR); }
SEC("tc") int weir_ip_out(struct __sk_buff *skb) { return meter(skb, 0, NEAR); }

char LICENSE[] SEC("license") = "Dual BSD/GPL";
