/* A CNI's program in miniature: it drops what goes to one port, and redirects what goes to another straight
 * into a pod. DROP_PORT, REDIRECT_PORT and POD_INDEX are given when it is compiled. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

SEC("tc") int other(struct __sk_buff *skb) {
  int is_ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
  __u8 protocol = 0;
  __u16 port = 0;
  if (!is_ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6)) return TC_ACT_OK;
  bpf_skb_load_bytes(skb, ETH_HLEN + (is_ipv4 ? 9 : 6), &protocol, 1);
  bpf_skb_load_bytes(skb, ETH_HLEN + (is_ipv4 ? 20 : 40) + 2, &port, 2);
  if (protocol != 6 && protocol != 17) return TC_ACT_OK;
  if (port == bpf_htons(DROP_PORT)) return TC_ACT_SHOT;
  if (port != bpf_htons(REDIRECT_PORT)) return TC_ACT_OK;
  __u8 pod_address[ETH_ALEN] = {2, 0, 0, 0, 0, 0x77};
  bpf_skb_store_bytes(skb, 0, pod_address, ETH_ALEN, 0);
  bpf_skb_change_type(skb, 0);
  return bpf_redirect_peer(POD_INDEX, 0);
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
