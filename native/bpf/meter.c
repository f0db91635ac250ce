/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* meter.c: sums packets into sightings at a tc hook. It never writes to a packet or decides its fate. */
#include "parse.h"

/* TCX_NEXT and TC_ACT_UNSPEC. Any other result would skip the programs after this one, the CNI's too. */
enum { NEXT_PROGRAM = -1 };

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, 1); /* the loader sets it */
  __uint(key_size, sizeof(uint32_t));
  __uint(value_size, sizeof(struct cell));
} cells SEC(".maps");

/* The hash table of the running second. The loader makes two, swaps them, and reads the one that rests.
 * All cores share it, so its size does not grow with their number. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
  __uint(max_entries, 1);
  __type(key, uint32_t);
  __type(value, uint32_t);
} running SEC(".maps");

/* Where packets go when that table is full; `turn` says which of the two. */
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, MAX_OVERFLOW_SIGHTINGS);
  __uint(key_size, sizeof(struct sighting_key));
  __uint(value_size, sizeof(struct sighting_counts));
} overflow0 SEC(".maps"), overflow1 SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, uint32_t);
  __type(value, struct turn);
} turn SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, MISSED_KINDS);
  __type(key, uint32_t);
  __type(value, struct missed_counts);
} missed SEC(".maps");

static __always_inline void miss(uint32_t kind, uint32_t packets, uint32_t bytes) {
  struct missed_counts *counts = bpf_map_lookup_elem(&missed, &kind);
  if (!counts) return;
  __sync_fetch_and_add(&counts->packets, packets);
  __sync_fetch_and_add(&counts->bytes, bytes);
}

static __always_inline struct sighting_counts *insert(void *table, const struct sighting_key *key,
                                                      const struct sighting_counts *first) {
  /* If another core gets in first, the lookup finds its entry. */
  bpf_map_update_elem(table, key, first, BPF_NOEXIST);
  return bpf_map_lookup_elem(table, key);
}

enum { KEY_WORDS = sizeof(struct sighting_key) / 8 };
typedef uint64_t __attribute__((may_alias)) key_word;

/* Two cores may each take a cell for one sighting. That is no harm, since its records add up. */
static __always_inline struct sighting_counts *find_cell(const struct turn *now, const struct sighting_key *key) {
  const key_word *words = (const key_word *)key;
  uint64_t hash = now->seed;
#pragma unroll
  for (int i = 0; i < KEY_WORDS; i++) {
    hash = (hash ^ words[i]) * 0x9e3779b97f4a7c15ull;
    hash ^= hash >> 32;
  }
  uint32_t home = now->number * (now->cell_mask + 1) + (hash & now->cell_mask);
  for (uint32_t i = 0; i < CELLS_TRIED; i++) {
    struct cell *cell = bpf_map_lookup_elem(&cells, &(uint32_t){home ^ i});
    if (!cell) return NULL;
    key_word *held = (key_word *)&cell->sighting.key;
    uint64_t difference = 0;
#pragma unroll
    for (int word = 0; word < KEY_WORDS; word++) difference |= held[word] ^ words[word];
    volatile uint32_t *claims = &cell->claims;
    if (*claims != 0 && difference == 0) return &cell->sighting.counts;
    if (*claims != 0) continue;
    /* At most one core reads back 1. Compare-and-swap would need Linux 5.12. */
    __sync_fetch_and_add(claims, 1);
    if (*claims != 1) continue;
#pragma unroll
    for (int word = 0; word < KEY_WORDS; word++) held[word] = words[word];
    return &cell->sighting.counts;
  }
  return NULL;
}

static __always_inline struct sighting_counts *counts_of(struct packet *packet) {
  uint32_t zero = 0;
  const struct turn *now = bpf_map_lookup_elem(&turn, &zero);
  if (!now) return NULL;
  struct sighting_key *key = &packet->key;
  struct sighting_counts *counts = find_cell(now, key);
  if (counts) return counts;

  void *table = bpf_map_lookup_elem(&running, &zero);
  if (!table) return NULL;
  if ((counts = bpf_map_lookup_elem(table, key))) return counts;

  struct sighting_counts first = {0};
  if ((counts = insert(table, key, &first))) return counts;

  __builtin_memset(key->ip, 0, sizeof key->ip);
  key->port[FAR] = key->port[NEAR] = 0;
  key->marks = MARK_OVERFLOW;
  return now->number ? insert(&overflow1, key, &first) : insert(&overflow0, key, &first);
}

/* A GSO or GRO super-packet is several on the wire, and each repeats the headers. */
static __always_inline uint32_t count_segments(struct __sk_buff *skb, const struct packet *packet, uint32_t *bytes) {
  uint32_t size = skb->gso_size, segments = skb->gso_segs;
  *bytes = packet->length;
  if (size == 0) return 1;
  uint8_t protocol = packet->key.protocol;
  uint32_t headers = packet->transport_at - packet->ip_at;
  headers += protocol == IPPROTO_TCP ? (packet->transport.bytes[12] >> 4) * 4 : protocol == IPPROTO_SCTP ? 12 : 8;
  if (packet->length <= headers) return 1;
  uint32_t payload = packet->length - headers;
  if (segments == 0) segments = (payload + size - 1) / size; /* a virtual machine's packets come without */
  *bytes = payload + segments * (headers - packet->jumbo_bytes);
  return segments;
}

static __always_inline uint64_t fingerprint(const struct packet *packet) {
  const uint32_t *words = packet->transport.words;
  uint64_t body = packet->key.protocol == IPPROTO_TCP ? (uint64_t)words[2] << 32 | words[1] : packet->transport.longs[1];
  return packet->is_later_fragment ? 0 : fingerprint_of(packet->key.protocol, packet->id, body);
}

static __always_inline void count(struct __sk_buff *skb, struct packet *packet, int sender) {
  uint32_t bytes, packets = count_segments(skb, packet, &bytes);
  find_ports(packet, sender);
  packet->key.interface = skb->ifindex;
  struct sighting_counts *counts = counts_of(packet);
  if (!counts) return miss(MISSED_NO_ROOM, packets, bytes);
  if (counts->packets[sender] == 0) keep_fingerprint(counts, sender, fingerprint(packet));
  __sync_fetch_and_add(&counts->bytes[sender], bytes);
  __sync_fetch_and_add(&counts->packets[sender], packets);

  if (packet->hints) counts->hints |= packet->hints;
  if (packet->key.protocol != IPPROTO_TCP) return;
  uint8_t flags = packet->transport.bytes[13];
  if (flags & ~counts->tcp_flags[sender]) counts->tcp_flags[sender] |= flags;
  if ((flags & (TCP_SYN | TCP_ACK)) != TCP_SYN) return;
  uint32_t sequence = bpf_ntohl(packet->transport.words[1]);
  if (counts->opens == 0 || (counts->syn_sequence != sequence && counts->opens < UINT16_MAX)) counts->opens++;
  counts->syn_sequence = sequence;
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
    struct packet inner = {.key.tunnel_protocol = packet.key.protocol, .key.tunnel_overhead = (at - packet.ip_at) / 2};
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
