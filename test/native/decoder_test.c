/* The fields that tshark has no opinion of. test/replay covers link types, tunnels and byte counts. */
#include <string.h>

#include "../../native/core/decoder.h"
#include "../../native/core/link_layer.h"
#include "check.h"

enum { ICMP = 1, TCP = 6, UDP = 17, MORE_FRAGMENTS = 0x2000 };

struct datagram {
  uint8_t protocol, source;
  uint16_t id, fragment;
  uint8_t payload[20];
  uint8_t padding; /* how much of the payload's end lies outside the IP length */
};

static struct packet decode_with(decoder *reader, enum direction direction, struct datagram fields) {
  uint8_t ip[40] = {0x45,
                    0,
                    0,
                    40 - fields.padding,
                    fields.id >> 8,
                    fields.id & 255,
                    fields.fragment >> 8,
                    fields.fragment & 255,
                    64,
                    fields.protocol,
                    0,
                    0,
                    10,
                    0,
                    0,
                    fields.source,
                    10,
                    0,
                    0,
                    5};
  memcpy(ip + 20, fields.payload, 20);
  struct packet packet;
  CHECK(decoder_read(reader, &(struct frame){ip, 40, 40, LINK_RAW, 3, direction, 100, 0}, &packet) ==
        DECODED_IP);
  return packet;
}

static struct packet decode(bool raw, enum direction direction, struct datagram fields) {
  decoder *reader = decoder_open(raw);
  struct packet packet = decode_with(reader, direction, fields);
  decoder_close(reader);
  return packet;
}

static void put16(uint8_t *at, uint16_t value) {
  at[0] = value >> 8;
  at[1] = value & 255;
}

static void a_handshake_hints_at_the_client(void) {
  struct datagram segment = {.protocol = TCP, .payload = {0, 1, 0, 2, 0, 0, 1, 2, [13] = 0x02}};
  struct packet syn = decode(false, DIRECTION_RECEIVED, segment);
  CHECK(syn.sender == FAR && syn.hints == HINT_FAR_IS_CLIENT && syn.tcp_sequence == 0x102 &&
        syn.tcp_flags == 2);
  CHECK(decode(false, DIRECTION_TRANSMITTED, segment).hints == HINT_NEAR_IS_CLIENT);
  segment.payload[13] = 0x12;
  CHECK(decode(false, DIRECTION_TRANSMITTED, segment).hints == HINT_FAR_IS_CLIENT);
  segment.payload[13] = 0x10;
  CHECK(decode(false, DIRECTION_RECEIVED, segment).hints == 0);
}

/* A tagged frame takes the long way through the decoder. The bytes are drawn from those that it tests for. */
static void a_plain_frame_reads_as_a_tagged_one_does(void) {
  static const uint16_t ports[] = {80, 80, 443, PORT_VXLAN, PORT_VXLAN_LINUX, PORT_GENEVE};
  static const uint16_t fragments[] = {0, 0, 0, 0x4000, MORE_FRAGMENTS, 1};
  static const uint8_t protocols[] = {TCP, TCP, UDP, UDP, ICMP, 132};
  decoder *reader = decoder_open(false);
  uint64_t seed = 1;
  for (int round = 0; round < 200000; round++) {
    uint8_t plain[128], tagged[132] = {[12] = 0x81};
    for (size_t i = 0; i < sizeof plain; i++) plain[i] = round % 8 ? (uint8_t)random_below(&seed, 256) : 0;
    bool is_v6 = random_below(&seed, 2);
    uint8_t *ip = plain + 14, *transport = ip + (is_v6 ? 40 : 20);
    put16(plain + 12, is_v6 ? ETHER_IPV6 : ETHER_IPV4);
    if (random_below(&seed, 8)) ip[0] = is_v6 ? 0x60 : 0x45 + !random_below(&seed, 8);
    put16(ip + (is_v6 ? 4 : 2), (uint16_t)random_below(&seed, 100));
    if (!is_v6) put16(ip + 6, fragments[random_below(&seed, COUNT(fragments))]);
    ip[is_v6 ? 6 : 9] = protocols[random_below(&seed, COUNT(protocols))];
    put16(transport + 2, ports[random_below(&seed, COUNT(ports))]);
    if (random_below(&seed, 2)) { /* a packet where Geneve would have it */
      memcpy(transport + 8, (uint8_t[]){0, 0, 8, 0, 0, 0, 0, 0, 0x45, 0, 0, 20}, 12);
    }
    memcpy(tagged + 16, plain + 12, sizeof plain - 12);
    uint32_t size = 40 + random_below(&seed, sizeof plain - 39);
    enum direction direction = random_below(&seed, 3);
    struct packet a, b;
    enum decoded decoded =
        decoder_read(reader, &(struct frame){plain, size, size, LINK_ETHERNET, 3, direction, 100, 0}, &a);
    CHECK(decoded ==
          decoder_read(reader,
                       &(struct frame){tagged, size + 4, size + 4, LINK_ETHERNET, 3, direction, 100, 0}, &b));
    if (decoded != DECODED_IP) continue;
    if (b.transport_at) b.transport_at -= 4;
    CHECK(memcmp(&a, &b, offsetof(struct packet, hints) + 1) == 0);
  }
  decoder_close(reader);
}

static void the_pinging_end_has_the_identifier_for_its_port(void) {
  const struct {
    bool raw;
    uint8_t protocol, type, id;
    uint16_t sender_port, receiver_port;
    uint8_t hints;
  } cases[] = {
      {false, ICMP, 8, 7, 7, 0, HINT_FAR_IS_CLIENT},
      {false, ICMP, 0, 7, 0, 7, HINT_NEAR_IS_CLIENT},
      {false, 58, 128, 0, ICMP_PORT_ID_ZERO, 0, HINT_FAR_IS_CLIENT},
      {false, 58, 129, 7, 0, 7, HINT_NEAR_IS_CLIENT},
      {false, ICMP, 3, 7, ICMP_PORT_OTHER, 0, 0},
      {true, ICMP, 8, 7, 0, 0, HINT_FAR_IS_CLIENT},
  };
  for (size_t i = 0; i < COUNT(cases); i++) {
    struct datagram message = {.protocol = cases[i].protocol, .payload = {cases[i].type, [5] = cases[i].id}};
    struct packet packet = decode(cases[i].raw, DIRECTION_RECEIVED, message);
    CHECK(packet.key.port[FAR] == cases[i].sender_port && packet.key.port[NEAR] == cases[i].receiver_port);
    CHECK(packet.hints == cases[i].hints);
  }
}

static void a_fingerprint_survives_nat_and_ignores_padding(void) {
  struct datagram before = {
      .protocol = UDP, .source = 1, .id = 9, .payload = {0, 1, 0, 2, [8] = 42}, .padding = 10};
  struct datagram after = {.protocol = UDP,
                           .source = 2,
                           .id = 9,
                           .payload = {7, 7, 8, 8, [6] = 1, [8] = 42, [10] = 1},
                           .padding = 10};
  CHECK(decode(false, DIRECTION_RECEIVED, before).fingerprint == fingerprint_of(UDP, 9, 42));
  CHECK(decode(false, DIRECTION_TRANSMITTED, after).fingerprint == fingerprint_of(UDP, 9, 42));
  struct datagram segment = {.protocol = TCP, .payload = {0, 1, 0, 2, 42}};
  CHECK(decode(false, DIRECTION_RECEIVED, segment).fingerprint == fingerprint_of(TCP, 0, 42));
  before.id = 0;
  CHECK(decode(false, DIRECTION_RECEIVED, before).fingerprint == 0);
}

static void a_host_talking_to_itself_has_one_key_for_both_ways(void) {
  struct packet ask = decode(false, DIRECTION_UNKNOWN,
                             (struct datagram){.protocol = UDP, .source = 5, .payload = {0, 2, 0, 1}});
  struct packet answer = decode(false, DIRECTION_UNKNOWN,
                                (struct datagram){.protocol = UDP, .source = 5, .payload = {0, 1, 0, 2}});
  CHECK(memcmp(&ask.key, &answer.key, sizeof ask.key) == 0 && ask.sender != answer.sender);
  CHECK(ask.key.marks == MARK_UNDIRECTED && ask.key.interface == 3 && ask.key.second == 100);
}

static void a_flood_of_fragments_never_lends_a_datagram_the_ports_of_another(void) {
  decoder *reader = decoder_open(false);
  for (uint16_t id = 1; id <= 60000; id++)
    decode_with(reader, DIRECTION_RECEIVED,
                (struct datagram){
                    .protocol = UDP, .id = id, .fragment = MORE_FRAGMENTS, .payload = {id >> 8, id & 255}});
  for (uint16_t id = 1; id <= 60000; id++) {
    struct datagram later = {.protocol = UDP, .id = id, .fragment = 3, .payload = {255, 255}};
    uint16_t port = decode_with(reader, DIRECTION_RECEIVED, later).key.port[FAR];
    CHECK(port == id || (port == 0 && id < 59950));
  }
  decoder_close(reader);
}

int main(void) {
  RUN(a_handshake_hints_at_the_client);
  RUN(a_plain_frame_reads_as_a_tagged_one_does);
  RUN(the_pinging_end_has_the_identifier_for_its_port);
  RUN(a_fingerprint_survives_nat_and_ignores_padding);
  RUN(a_host_talking_to_itself_has_one_key_for_both_ways);
  RUN(a_flood_of_fragments_never_lends_a_datagram_the_ports_of_another);
}
