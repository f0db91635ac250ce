/* A packet is known by what forwarding and NAT leave alone. Different packets can agree in all of that,
 * so it is not enough: a repeat must also turn up at another place than the first appearance did. Packets
 * that are alike are thus each counted at the place where they enter. */
#include "repeat_filter.h"

#include <stdlib.h>

#include "../core/hash.h"
#include "../core/tunnel.h"

enum {
  SETS = 16384,
  WAYS = 4,
  /* Time for a queue, or for the next hop's address to be resolved. */
  MEMORY_MICROSECONDS = 1000000,
  /* Time to pass from a bridge or a bond to its port. */
  STACKED_MICROSECONDS = 500,
  COMPARED_BYTES = 128,
};

struct appearance {
  uint64_t content; /* never 0, which marks a free entry */
  int64_t time;
  uint64_t station; /* which way it went, over what kind of link, how wrapped */
  uint64_t link_address;
  uint32_t bytes;      /* a hash of the first of them */
  uint32_t address[2]; /* hashes of the source and the destination */
  uint16_t port[2];
  uint8_t hop_limit;
};

struct repeat_filter {
  struct hash_seed seed;
  uint8_t oldest[SETS];
  struct appearance sets[SETS][WAYS];
};

repeat_filter *repeat_filter_open(void) {
  repeat_filter *filter = calloc(1, sizeof *filter);
  if (!filter) return NULL;
  /* A fixed seed, so that a file gives the same counts every time. A full set costs no extra work. */
  for (uint64_t i = 0; i < HASH_WORDS; i++) filter->seed.words[i] = hash_fold(i + 1, 0xc2b2ae3d27d4eb4full);
  return filter;
}

static uint64_t content_of(const repeat_filter *filter, const struct ip_header *ip) {
  uint64_t words[HASH_WORDS] = {ip->bytes, ip->id, (uint64_t)ip->fragment_id << 32 | ip->fragment_offset,
                                ip->protocol};
  /* Ports, ping identifiers and checksums are left out. Further bytes would be, in a tunnel's copy, the
   * first that the snap length takes. */
  if (ip->protocol == PROTOCOL_TCP) {
    words[4] = span_word(ip->payload, 4);
    words[5] = span_word(ip->payload, 12) & 0xffff; /* the flags */
  } else {
    bool is_icmp = ip->protocol == PROTOCOL_ICMP || ip->protocol == PROTOCOL_ICMPV6;
    words[4] = span_word(ip->payload, 8);
    words[5] = is_icmp ? span_word(ip->payload, 0) & 0xffff00000000ffff : 0; /* sequence, type and code */
  }
  return hash_of(&filter->seed, words) | 1ull << 63;
}

static uint32_t hash_bytes(const repeat_filter *filter, const void *bytes, uint32_t size) {
  struct span span = {bytes, size, size};
  uint64_t hash = filter->seed.words[0];
  for (uint32_t at = 0; at < size && at < COMPARED_BYTES; at += 8)
    hash = hash_fold(hash ^ span_word(span, at), filter->seed.words[1]);
  return (uint32_t)hash;
}

static struct appearance appearance_of(const repeat_filter *filter, const struct record *record,
                                       const struct packet *packet, const struct ip_header *ip) {
  const uint8_t *sll = record->frame.data;
  /* libpcap leaves whatever was there in the unused end of the address. */
  uint32_t address_size = big16(sll + 4) < 8 ? big16(sll + 4) : 8;
  return (struct appearance){
      .content = content_of(filter, ip),
      .time = (int64_t)record->frame.second * 1000000 + record->microsecond,
      .station =
          (uint64_t)big32(sll) << 32 | (uint32_t)(ip->start - sll) << 16 | (record->frame.interface & 0xffff),
      .link_address = span_word((struct span){sll + 6, address_size, address_size}, 0),
      .bytes = hash_bytes(filter, ip->start, (uint32_t)(ip->payload.data - ip->start) + ip->payload.captured),
      .address = {hash_bytes(filter, ip->source, 16), hash_bytes(filter, ip->destination, 16)},
      .port = {packet->key.port[packet->sender], packet->key.port[!packet->sender]},
      .hop_limit = ip->hop_limit,
  };
}

static bool same_end(const struct appearance *a, int a_end, const struct appearance *b, int b_end) {
  return a->address[a_end] == b->address[b_end] && a->port[a_end] == b->port[b_end];
}

static bool is_outgoing(const struct appearance *appearance) {
  return appearance->station >> 48 == SLL_OUTGOING;
}

/* Whether NAT could have made the later of the first. */
static bool is_translation(const struct appearance *first, const struct appearance *later,
                           const struct ip_header *ip) {
  bool is_tcp = ip->protocol == PROTOCOL_TCP, is_marked = is_tcp || ip->id != 0;
  bool is_reply = same_end(first, 0, later, 1) && same_end(first, 1, later, 0);
  if (is_reply || later->hop_limit > first->hop_limit) return false;
  /* A bridge rewrites the destination on the way from its port, and the two may share a link address. */
  if (later->station == first->station)
    return is_marked && same_end(first, 0, later, 0) && later->address[1] != first->address[1] &&
           later->link_address == first->link_address &&
           llabs(later->time - first->time) <= STACKED_MICROSECONDS;
  if (is_tcp || later->hop_limit < first->hop_limit) return true;
  /* Not routed, so it comes from this host or crosses a bridge. */
  if (same_end(first, 0, later, 0) || same_end(first, 1, later, 1)) return true;
  bool is_answer_of_host = later->address[0] == first->address[1];
  return is_marked && !is_answer_of_host && !is_outgoing(first) && is_outgoing(later);
}

static bool is_repeat(const struct appearance *first, const struct appearance *later,
                      const struct ip_header *ip) {
  int64_t delay = llabs(later->time - first->time);
  if (delay > MEMORY_MICROSECONDS) return false;
  if (!same_end(first, 0, later, 0) || !same_end(first, 1, later, 1)) return is_translation(first, later, ip);
  if (later->station != first->station || later->link_address != first->link_address ||
      later->hop_limit != first->hop_limit)
    return true;
  /* A bridge or a bond and its port look the same. Only a packet that no sender repeats so soon gives it
   * away. */
  bool is_numbered = ip->protocol == PROTOCOL_TCP || ip->protocol == PROTOCOL_ICMPV6 || ip->fragmented ||
                     (!ip->is_ipv6 && ip->id != 0);
  return is_numbered && later->bytes == first->bytes && delay <= STACKED_MICROSECONDS;
}

bool repeat_filter_has_seen(repeat_filter *filter, const struct record *record, const struct packet *packet) {
  const struct frame *frame = &record->frame;
  struct span span = {frame->data, frame->captured,
                      frame->length > frame->captured ? frame->length : frame->captured};
  struct ip_header ip;
  enum network network = link_layer_skip(LINK_SLL, &span);
  if (!ip_header_read(network, span, &ip)) return false;
  ip = tunnel_innermost(ip);
  struct appearance now = appearance_of(filter, record, packet, &ip);

  size_t set = now.content % SETS;
  struct appearance *entry = NULL;
  for (struct appearance *first = filter->sets[set]; first < filter->sets[set] + WAYS; first++) {
    if (first->content != now.content) continue;
    if (is_repeat(first, &now, &ip)) return true;
    if (same_end(first, 0, &now, 0) && same_end(first, 1, &now, 1)) entry = first;
  }
  if (!entry) entry = &filter->sets[set][filter->oldest[set]++ % WAYS];
  *entry = now;
  return false;
}

void repeat_filter_close(repeat_filter *filter) { free(filter); }
