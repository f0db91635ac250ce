#include "hello.h"

#include "wanted.h"

enum { VERSION_AND_RANDOM = 2 + 32, EXTENSION_SERVER_NAME = 0, HOST_NAME = 0 };

/* The message, of which `size` bytes have come. After a failure it stays where it is and reads zeros. */
struct cursor {
  const uint8_t *bytes;
  uint32_t at, size;
  uint32_t end; /* of the innermost part entered */
  bool is_invalid, is_short;
};

static bool has_failed(const struct cursor *cursor) { return cursor->is_invalid || cursor->is_short; }

static const uint8_t *take(struct cursor *cursor, uint32_t count) {
  if (has_failed(cursor)) return NULL;
  cursor->is_invalid = count > cursor->end - cursor->at;
  cursor->is_short = !cursor->is_invalid && count > cursor->size - cursor->at;
  if (has_failed(cursor)) return NULL;
  cursor->at += count;
  return cursor->bytes + cursor->at - count;
}

static uint32_t take_number(struct cursor *cursor, uint32_t width) {
  const uint8_t *bytes = take(cursor, width);
  uint32_t number = 0;
  for (uint32_t i = 0; bytes && i < width; i++) number = number << 8 | bytes[i];
  return number;
}

static void skip_part(struct cursor *cursor, uint32_t width) { take(cursor, take_number(cursor, width)); }

static void enter_part(struct cursor *cursor, uint32_t width) {
  uint32_t length = take_number(cursor, width);
  if (has_failed(cursor)) return;
  cursor->is_invalid = length > cursor->end - cursor->at;
  cursor->end = cursor->at + length;
}

static bool find_name(struct cursor *cursor, struct name *name) {
  if (take_number(cursor, 1) != TLS_CLIENT_HELLO) return false;
  enter_part(cursor, 3);
  take(cursor, VERSION_AND_RANDOM);
  skip_part(cursor, 1);  /* the session */
  skip_part(cursor, 2);  /* cipher suites */
  skip_part(cursor, 1);  /* compression methods */
  enter_part(cursor, 2); /* extensions */
  while (take_number(cursor, 2) != EXTENSION_SERVER_NAME) skip_part(cursor, 2);
  enter_part(cursor, 2);
  enter_part(cursor, 2); /* its list, which holds one name */
  if (take_number(cursor, 1) != HOST_NAME) return false;
  uint32_t length = take_number(cursor, 2);
  const uint8_t *text = take(cursor, length);
  if (!text) return false;
  if (length > 0 && text[length - 1] == '.') length--;
  name->length = 0;
  name_append(name, text, length < MAX_NAME_BYTES ? length : MAX_NAME_BYTES);
  return length > 0;
}

enum hello hello_read(const uint8_t *bytes, uint32_t size, struct name *name) {
  uint8_t message[NAME_MESSAGE_BYTES];
  struct cursor cursor = {.bytes = message, .end = UINT32_MAX};
  bool may_grow = size < NAME_MESSAGE_BYTES;
  if (!may_grow) size = NAME_MESSAGE_BYTES;
  for (uint32_t at = 0; size - at >= TLS_RECORD_HEADER;) {
    if (bytes[at] != TLS_HANDSHAKE || bytes[at + 1] != 3) {
      may_grow = false;
      break;
    }
    uint32_t length = big16(bytes + at + 3);
    at += TLS_RECORD_HEADER;
    if (length > size - at) length = size - at;
    memcpy(message + cursor.size, bytes + at, length);
    cursor.size += length;
    at += length;
  }
  if (find_name(&cursor, name)) return HELLO_NAMED;
  return cursor.is_short && may_grow ? HELLO_UNFINISHED : HELLO_UNNAMED;
}

uint32_t hello_reach_of(struct span payload) {
  uint8_t start[HELLO_START_BYTES] = {0};
  uint32_t size = payload.captured < sizeof start ? payload.captured : sizeof start;
  return size > 0 ? hello_reach(memcpy(start, payload.data, size), size) : 0;
}
