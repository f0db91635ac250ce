/* connections.h: the frames of TLS connections from 100 pods to 1,000 servers outside. A client looks its
 * server up, shakes hands and says hello. Then it sends small records, which are acknowledged one by one, and
 * one packet in a hundred is a retransmit. */
#ifndef WEIR_CONNECTIONS_H
#define WEIR_CONNECTIONS_H

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <stdbool.h>
#include <string.h>

enum end { CLIENT, SERVER };
/* The first packets of a connection. The client sends the even ones, as it does of the rest. */
enum { QUERY, ANSWER, SYN, SYN_ACK, ACK, FIRST_ACK, HELLO, HELLO_ACK, RECORDS };
enum { CLIENTS = 100, SITES = 1000, HELLO_BYTES = 517, RECORD_BYTES = 100 };

struct made {
  const void *data;
  long size;
  enum end end;
};

static uint8_t *put(uint8_t *at, const void *bytes, size_t size) {
  return (uint8_t *)memcpy(at, bytes, size) + size;
}
#define PUT(at, text) put(at, text, sizeof(text) - 1)

static uint8_t *put_site(uint8_t *at, long site) {
  return put(at, (uint8_t[]){'s', '0' + site / 100, '0' + site / 10 % 10, '0' + site % 10}, 4);
}

static uint8_t *put_dns(uint8_t *at, long flow, long site, uint32_t address, bool is_answer) {
  at = put(at, (uint8_t[12]){flow >> 8, flow, is_answer ? 0x81 : 1, is_answer << 7, 0, 1, 0, is_answer}, 12);
  at = PUT(put_site(PUT(at, "\4"), site), "\7example\3com\0\0\1\0\1");
  return is_answer ? put(PUT(at, "\300\14\0\1\0\1\0\0\0\74\0\4"), &address, 4) : at;
}

/* Its extensions are the server's name, and padding. */
static uint8_t *put_hello(uint8_t *at, long site) {
  uint8_t *end = (uint8_t *)memset(at, 0, HELLO_BYTES) + HELLO_BYTES;
  at = PUT(at, "\26\3\1\2\0\1\0\1\374\3\3") + 32;
  at = PUT(at, "\0\0\2\23\1\1\0\1\321\0\0\0\25\0\23\0\0\20");
  PUT(put_site(at, site), ".example.com\0\25\1\264");
  return end;
}

/* What the client has sent before that step, its SYN included. */
static uint32_t sent_before(long step) {
  if (step < RECORDS) return (step > SYN) + (step > HELLO) * HELLO_BYTES;
  return 1 + HELLO_BYTES + ((step - RECORDS + 1) / 2 - (step + 49) / 100) * RECORD_BYTES;
}

static uint8_t *put_segment(uint8_t *at, long flow, long site, long step, long life,
                            const uint16_t ports[2]) {
  enum end end = step % 2;
  bool is_fin = step >= life - 2, is_repeat = step % 100 == 50;
  uint32_t first = flow * 2654435761u;
  uint32_t next[2] = {first + sent_before(step) - is_repeat * RECORD_BYTES, ~first + (step > SYN_ACK)};
  struct tcphdr header = {.source = ports[end],
                          .dest = ports[!end],
                          .seq = htonl(next[end]),
                          .ack_seq = htonl(next[!end]),
                          .doff = 5,
                          .window = UINT16_MAX,
                          .syn = step <= SYN_ACK,
                          .ack = step != SYN,
                          .fin = is_fin};
  if (step == life - 1) header.ack_seq = htonl(next[CLIENT] - RECORD_BYTES + 1);
  at = put(at, &header, sizeof header);
  if (step == HELLO) return put_hello(at, site);
  if (step < RECORDS || end == SERVER || is_fin) return at;
  PUT(at, "\27\3\3\0\137");
  return at + RECORD_BYTES;
}

/* The frame at that step of a connection that has `life` of them, an even number. */
static struct made make_frame(long flow, long step, long life) {
  static uint8_t frame[ETH_FRAME_LEN] = {2, 0, 0, 0, 0, 0x99, 2, 0, 0, 0, 0, 1, 8, 0};
  enum end end = step % 2;
  bool is_dns = step <= ANSWER;
  long site = flow / CLIENTS % SITES;
  uint32_t server = htonl(0xc6120001 + site);
  uint32_t addresses[2] = {htonl(0x0af40102 + flow % CLIENTS), is_dns ? htonl(0x0af40202) : server};
  uint16_t ports[2] = {htons(32768 + flow / CLIENTS % 28000), htons(is_dns ? 53 : 443)};
  uint8_t *transport = frame + ETH_HLEN + sizeof(struct iphdr);
  uint8_t *last = is_dns ? put_dns(transport + sizeof(struct udphdr), flow, site, server, end)
                         : put_segment(transport, flow, site, step, life, ports);
  struct udphdr udp = {.source = ports[end], .dest = ports[!end], .len = htons(last - transport)};
  if (is_dns) put(transport, &udp, sizeof udp);
  struct iphdr ip = {.version = 4,
                     .ihl = 5,
                     .tot_len = htons(last - frame - ETH_HLEN),
                     .id = htons(flow + step / 2),
                     .ttl = 64,
                     .protocol = is_dns ? IPPROTO_UDP : IPPROTO_TCP,
                     .saddr = addresses[end],
                     .daddr = addresses[!end]};
  put(frame + ETH_HLEN, &ip, sizeof ip);
  return (struct made){frame, last - frame, end};
}

#endif
