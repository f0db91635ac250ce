#include "../../native/names/inbox.h"

#include "check.h"

enum { NOW = 1800000000, HEADERS = 40, PIECE = 1000 };
static const int64_t SECOND = 1000000000;

/* A part of a ClientHello of 16,000 bytes, whose extensions are all empty and none is the name. */
static void put_piece(inbox *inbox, uint32_t offset, uint32_t size, uint32_t second) {
  static const uint8_t START[] = {22, 3, 1, 0x3e, 0x84, 1, 0, 0x3e, 0x80, [47] = 0x3e, 0x58};
  uint8_t packet[HEADERS + PIECE] = {0x45, [9] = 6, [12] = 10, [16] = 11, [21] = 1, [23] = 2, [32] = 0x50};
  uint32_t length = HEADERS + size;
  packet[2] = length >> 8, packet[3] = length, packet[26] = offset >> 8, packet[27] = offset;
  for (uint32_t i = 0, at = offset; i < size; i++, at++)
    packet[HEADERS + i] = at < sizeof START ? START[at] : (at - sizeof START) % 4 == 0;
  CHECK(inbox_put(inbox, WANTED_HELLO, (struct span){packet, length, length}, second * SECOND));
}

static void small_packets_that_cause_much_work_are_cut_short_for_their_second(void) {
  inbox *inbox = inbox_open();
  for (uint32_t offset = 0; offset < 15 * PIECE; offset += PIECE) put_piece(inbox, offset, PIECE, NOW);
  for (int i = 0; i < 3000; i++) put_piece(inbox, PIECE, 1, NOW);
  uint64_t read = 3000 - inbox_read(inbox, INT64_MAX, NOW).missed;
  CHECK(read > 2000 && read * 15 * PIECE <= 32 << 20);
  put_piece(inbox, PIECE, 1, NOW + 1);
  CHECK(inbox_read(inbox, INT64_MAX, NOW + 1).missed == 0);
  inbox_close(inbox);
}

static void an_unfinished_hello_is_given_up_though_no_other_packet_comes(void) {
  inbox *inbox = inbox_open();
  put_piece(inbox, 0, PIECE, NOW);
  CHECK(inbox_read(inbox, INT64_MAX, NOW + 10).cut == 0);
  CHECK(inbox_read(inbox, INT64_MAX, NOW + 12).cut == 1);
  inbox_close(inbox);
}

int main(void) {
  RUN(small_packets_that_cause_much_work_are_cut_short_for_their_second);
  RUN(an_unfinished_hello_is_given_up_though_no_other_packet_comes);
}
