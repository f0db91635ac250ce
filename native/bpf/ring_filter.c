/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* ring_filter.c: says how much of a packet a capture ring keeps: all of one that is read for names, and of
 * any other the headers. It never returns 0, which would leave the packet uncounted. */
#include "sift.h"

enum { FALLBACK_BYTES = 128 };

/* The socket is cooked, so a packet starts after its link header. */
static __always_inline bool is_kept_whole(struct __sk_buff *skb, struct name_state *state) {
  uint32_t at = 0;
  uint16_t type = skip_link_tags(skb, bpf_ntohs(skb->protocol), &at);
  struct packet packet = {0};
  if (!is_ip(type) || !read_innermost(skb, type, at, FAR, &packet)) return false;
  find_ports(&packet, FAR);
  enum wanted kind = sift(skb, state, &packet.key, stream_tag(&packet.key, FAR), packet.transport_at, false);
  if (kind > WANTED_HELLO || skb->len <= state->header_bytes) return false;
  uint32_t size = skb->len < NAME_PACKET_BYTES ? skb->len : NAME_PACKET_BYTES;
  struct name_budget *budget =
      kind == WANTED_DNS ? &state->budgets[WANTED_DNS] : &state->budgets[WANTED_HELLO];
  return name_budget_take(budget, second_of(bpf_ktime_get_ns()), size);
}

SEC("socket") int weir_ring(struct __sk_buff *skb) {
  struct name_state *state = name_state();
  if (!state) return FALLBACK_BYTES;
  return is_kept_whole(skb, state) ? NAME_PACKET_BYTES : state->header_bytes;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
