/* Usage: fuzz SEED ROUNDS CAPTURE... Damages the captures and their frames, under the sanitizers. */
#include <fcntl.h>
#include <sanitizer/asan_interface.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "../../native/core/link_layer.h"
#include "../../native/file/repeat_filter.h"
#include "../../native/file/replay.h"
#include "check.h"

enum { MAX_FILE = 1 << 16, GUARD = 256 };

static uint64_t seed;
static int rounds, capture_count;
static char **captures;

/* The stream's buffer is far larger than what it holds, which would hide a read past the window. */
enum read_result __real_byte_stream_fill(byte_stream *, struct window *, size_t);
enum read_result __wrap_byte_stream_fill(byte_stream *stream, struct window *window, size_t count) {
  if (window->end) ASAN_UNPOISON_MEMORY_REGION(window->end, GUARD);
  enum read_result result = __real_byte_stream_fill(stream, window, count);
  ASAN_POISON_MEMORY_REGION(window->end, GUARD);
  return result;
}

static uint32_t below(size_t limit) { return random_below(&seed, (uint32_t)limit); }

/* Returns the new size, which is never greater. */
static uint32_t mutate(uint8_t *bytes, uint32_t size) {
  static const uint8_t telling[] = {0,  1,  3,  4,  6,    8,    12,   17,   41,  43,
                                    44, 47, 58, 60, 0x45, 0x4f, 0x7f, 0x81, 0xff};
  for (uint32_t left = 1 + below(4); left > 0 && size > 0; left--) {
    uint32_t at = below(size), from = below(size), run = below(size - (at > from ? at : from)) % 64;
    switch (below(7)) {
    case 0:
      bytes[at] ^= (uint8_t)(1 << below(8));
      break;
    case 1:
      bytes[at] = (uint8_t)below(256);
      break;
    case 2:
      memmove(bytes + at, bytes + from, run);
      break;
    case 3:
      memset(bytes + at, below(2) ? 0 : 0xff, run % 5);
      break;
    case 4:
      size = at;
      break;
    default:
      bytes[at] = telling[below(COUNT(telling))];
    }
  }
  return size;
}

/* Calls `visit` for each frame, in an allocation of its exact size. */
static enum read_result each_record(int fd, void (*visit)(struct record, void *), void *arg) {
  byte_stream *stream = byte_stream_open(fd);
  frame_reader *reader = frame_reader_open(stream);
  struct record record;
  enum read_result result;
  byte_stream_begin_turn(stream, INT32_MAX, 0);
  while ((result = frame_reader_next(reader, &record)) == READ_OK) {
    uint8_t *copy = memcpy(malloc(record.frame.captured), record.frame.data, record.frame.captured);
    CHECK(frame_reader_interface(reader, record.frame.interface - NAMED_INTERFACE));
    record.frame.data = copy;
    visit(record, arg);
    free(copy);
  }
  frame_reader_close(reader);
  byte_stream_close(stream);
  return result;
}

struct decoding {
  decoder *decoder;
  repeat_filter *repeats;
  uint64_t outcomes[3], bytes;
};

static void decode(struct record record, void *arg) {
  struct decoding *decoding = arg;
  struct packet packet;
  memset(&packet, 0xee, sizeof packet);
  enum decoded decoded = decoder_read(decoding->decoder, &record.frame, &packet);
  decoding->outcomes[decoded]++;
  if (decoded != DECODED_IP) return;
  CHECK(packet.bytes >= 20 && (packet.bytes <= 65535 + 40 || packet.bytes <= record.frame.length ||
                               packet.bytes <= record.frame.captured));
  CHECK(packet.sender <= NEAR && packet.hints <= HINT_NEAR_IS_CLIENT &&
        !(packet.key.marks & ~MARK_UNDIRECTED));
  CHECK((packet.key.tunnel_protocol == 0) == (packet.key.tunnel_overhead == 0));
  decoding->bytes += packet.bytes;
  if (decoding->repeats && record.frame.link_type == LINK_SLL)
    repeat_filter_has_seen(decoding->repeats, &record, &packet);
}

static void decode_mutants(struct record record, void *arg) {
  uint8_t scratch[MAX_FILE];
  for (int i = 0; i < 10 * rounds; i++) {
    struct record mutant = record;
    uint32_t size = mutate(memcpy(scratch, record.frame.data, record.frame.captured), record.frame.captured);
    uint8_t *exact = memcpy(malloc(size), scratch, size);
    mutant.frame.data = exact;
    mutant.frame.captured = size;
    if (below(8) == 0) mutant.frame.length = below(2) ? below(100) : UINT32_MAX;
    if (below(16) == 0) mutant.frame.link_type = below(300);
    decode(mutant, arg);
    free(exact);
  }
}

static void damaged_frames_are_decoded_within_their_bounds(void) {
  for (int raw = 0; raw < 2; raw++) {
    struct decoding decoding = {.decoder = decoder_open(raw), .repeats = raw ? NULL : repeat_filter_open()};
    for (int i = 0; i < capture_count; i++) {
      int fd = open(captures[i], O_RDONLY);
      CHECK(each_record(fd, decode_mutants, &decoding) == READ_END);
      close(fd);
    }
    CHECK(decoding.outcomes[DECODED_IP] && decoding.outcomes[DECODED_NOT_IP] &&
          decoding.outcomes[DECODED_MALFORMED]);
    decoder_close(decoding.decoder);
    repeat_filter_close(decoding.repeats);
  }
}

static int damaged_capture(void) {
  uint8_t bytes[MAX_FILE];
  int original = open(captures[below((size_t)capture_count)], O_RDONLY), fd = memfd_create("capture", 0);
  ssize_t size = read(original, bytes, sizeof bytes);
  CHECK(size > 0 && size < MAX_FILE);
  size = mutate(bytes, (uint32_t)size);
  CHECK(pwrite(fd, bytes, (size_t)size, 0) == size);
  close(original);
  return fd;
}

static void a_damaged_file_is_refused_with_a_reason_or_all_its_packets_are_counted(void) {
  int refused = 0;
  for (int round = 0; round < rounds; round++) {
    int fd = damaged_capture();
    struct decoding plain = {.decoder = decoder_open(true)};
    enum read_result expected = each_record(fd, decode, &plain), result;
    lseek(fd, 0, SEEK_SET);
    replay *file = replay_open(fd, true, false);
    uint64_t bytes = 0;
    do {
      result = replay_advance(file);
      struct tick *ticks = replay_take(file);
      for (struct tick *tick = ticks; tick; tick = tick->next)
        for (size_t i = 0; i < tick->count; i++)
          bytes += tick->sightings[i].counts.bytes[FAR] + tick->sightings[i].counts.bytes[NEAR];
      ticks_free(ticks);
    } while (result == READ_PAUSED);
    CHECK(result == expected && (result == READ_END ? bytes == plain.bytes : *replay_problem(file) != 0));
    refused += result == READ_FAILED;
    replay_close(file);
    decoder_close(plain.decoder);
    close(fd);
  }
  CHECK(refused > 0 && refused < rounds);
}

int main(int count, char **arguments) {
  CHECK(count > 3);
  seed = strtoull(arguments[1], NULL, 10);
  rounds = atoi(arguments[2]);
  captures = arguments + 3;
  capture_count = count - 3;
  RUN(damaged_frames_are_decoded_within_their_bounds);
  RUN(a_damaged_file_is_refused_with_a_reason_or_all_its_packets_are_counted);
}
