/* pcapng: sections of typed blocks. Each section has its own byte order and list of interfaces. */
#include "../core/span.h"
#include "format.h"

enum {
  BLOCK_INTERFACE = 1,
  BLOCK_OLD_PACKET = 2,
  BLOCK_SIMPLE_PACKET = 3,
  BLOCK_PACKET = 6,
  BLOCK_SECTION = 0x0a0d0d0a,
  BLOCK_FRAMING = 12, /* the type, and the length at both ends */
  BYTE_ORDER_MAGIC = 0x1a2b3c4d,
};

enum { OPTION_END = 0, OPTION_NAME = 2, OPTION_FLAGS = 2, OPTION_RESOLUTION = 9, OPTION_OFFSET = 14 };

struct option {
  uint16_t code, size;
  const uint8_t *value;
};

bool pcapng_file_begins(const uint8_t *at) { return big32(at) == BLOCK_SECTION; }

static uint32_t padded(uint32_t size) { return (size + 3) & ~3u; }

static bool next_option(const frame_reader *reader, struct span *options, struct option *option) {
  const uint8_t *header = options->data;
  if (!span_skip(options, 4)) return false;
  *option = (struct option){format_u16(reader, header), format_u16(reader, header + 2), header + 4};
  return option->code != OPTION_END && span_skip(options, padded(option->size));
}

static enum read_result read_section(frame_reader *reader, struct span body) {
  if (body.captured < 16) return format_damaged(reader, "a section header is too short");
  if (format_u16(reader, body.data + 4) != 1) return format_damaged(reader, "the pcapng version is not 1");
  reader->link_count = 0;
  return READ_OK;
}

/* 0 if a second has more units than 64 bits can count. */
static uint64_t units_per_second(uint8_t resolution) {
  uint64_t base = resolution & 0x80 ? 2 : 10, units = 1;
  for (int exponent = resolution & 0x7f; exponent > 0; exponent--)
    if (__builtin_mul_overflow(units, base, &units)) return 0;
  return units;
}

static enum read_result read_interface(frame_reader *reader, struct span body) {
  const uint8_t *fields = body.data;
  if (!span_skip(&body, 8)) return format_damaged(reader, "an interface description is too short");
  struct link link = {
      .type = format_u16(reader, fields),
      .snap_length = format_u32(reader, fields + 4),
      .units_per_second = 1000000,
  };
  char name[MAX_NAME] = "";
  for (struct option option; next_option(reader, &body, &option);) {
    if (option.code == OPTION_NAME && !*name) {
      memcpy(name, option.value, option.size < MAX_NAME ? option.size : MAX_NAME - 1);
    } else if (option.code == OPTION_RESOLUTION && option.size == 1) {
      link.units_per_second = units_per_second(option.value[0]);
    } else if (option.code == OPTION_OFFSET && option.size == 8) {
      uint64_t offset = native64(option.value);
      link.offset_seconds = (int64_t)(reader->swapped ? __builtin_bswap64(offset) : offset);
    }
  }
  if (link.units_per_second == 0)
    return format_damaged(reader, "an interface's time resolution is out of range");
  return format_add_link(reader, link, name);
}

/* False if the time lies outside the years 1970 to 2106. */
static bool read_time(const struct link *link, uint64_t units, struct record *record) {
  uint64_t whole = units / link->units_per_second, fraction = units % link->units_per_second;
  record->frame.microsecond = (uint32_t)((double)fraction * 1e6 / (double)link->units_per_second);
  return !__builtin_add_overflow(whole, link->offset_seconds, &record->frame.second);
}

static enum direction read_direction(const frame_reader *reader, struct span options) {
  for (struct option option; next_option(reader, &options, &option);) {
    if (option.code != OPTION_FLAGS || option.size != 4) continue;
    uint32_t way = format_u32(reader, option.value) & 3;
    return way == 1 ? DIRECTION_RECEIVED : way == 2 ? DIRECTION_TRANSMITTED : DIRECTION_UNKNOWN;
  }
  return DIRECTION_UNKNOWN;
}

static enum read_result read_packet(frame_reader *reader, uint32_t type, struct span body,
                                    struct record *record) {
  const uint8_t *fields = body.data;
  bool is_simple = type == BLOCK_SIMPLE_PACKET;
  if (!span_skip(&body, is_simple ? 4 : 20)) return format_damaged(reader, "a packet block is too short");
  uint32_t index = is_simple              ? 0
                   : type == BLOCK_PACKET ? format_u32(reader, fields)
                                          : format_u16(reader, fields);
  if (index >= reader->link_count)
    return format_damaged(reader, "a packet is on an interface that is not described");
  const struct link *link = &reader->links[index];
  if (!reader->has_known_link) return format_unsupported(reader, link->type);

  uint32_t length = format_u32(reader, is_simple ? fields : fields + 16);
  uint32_t captured = is_simple ? length : format_u32(reader, fields + 12);
  if (is_simple && link->snap_length && link->snap_length < captured) captured = link->snap_length;
  if (captured > body.captured) return format_bad_length(reader, captured);
  if (length > MAX_FRAME) return format_bad_length(reader, length);
  *record = (struct record){.frame = {
                                .data = body.data,
                                .captured = captured,
                                .length = length,
                                .link_type = link->type,
                                .interface = link->interface,
                            }};
  if (!is_simple && span_skip(&body, padded(captured)))
    record->frame.direction = read_direction(reader, body);
  if (is_simple ||
      !read_time(link, (uint64_t)format_u32(reader, fields + 4) << 32 | format_u32(reader, fields + 8),
                 record)) {
    record->frame.second = reader->last_second;
    reader->counts.untimed++;
  }
  reader->last_second = record->frame.second;
  if (!decoder_knows(link->type)) {
    reader->counts.unsupported++;
    reader->counts.unsupported_link_type = link->type;
  }
  return READ_OK;
}

/* Brings the next block into the window, whole. */
static enum read_result need_block(frame_reader *reader, uint32_t *size) {
  enum read_result result = format_need(reader, BLOCK_FRAMING);
  if (result != READ_OK) return result;
  const uint8_t *block = reader->window.at;
  if (pcapng_file_begins(block)) {
    if (format_u32(reader, block + 8) != BYTE_ORDER_MAGIC) reader->swapped = !reader->swapped;
    if (format_u32(reader, block + 8) != BYTE_ORDER_MAGIC)
      return format_damaged(reader, "a section header has no byte-order mark");
  }
  *size = format_u32(reader, block + 4);
  if (*size < BLOCK_FRAMING || *size > BYTE_STREAM_WINDOW || *size % 4)
    return format_bad_length(reader, *size);
  if ((result = format_need(reader, *size)) != READ_OK) return result;
  if (format_u32(reader, reader->window.at + *size - 4) == *size) return READ_OK;
  return format_damaged(reader, "the lengths at a block's two ends differ");
}

enum read_result pcapng_file_next(frame_reader *reader, struct record *record) {
  for (;;) {
    uint32_t size = 0;
    enum read_result result = need_block(reader, &size);
    if (result != READ_OK) return result;
    uint32_t type = format_u32(reader, reader->window.at);
    struct span body = {reader->window.at + 8, size - BLOCK_FRAMING, size - BLOCK_FRAMING};
    bool is_packet = type == BLOCK_PACKET || type == BLOCK_SIMPLE_PACKET || type == BLOCK_OLD_PACKET;
    if (is_packet) result = read_packet(reader, type, body, record);
    if (type == BLOCK_SECTION) result = read_section(reader, body);
    if (type == BLOCK_INTERFACE) result = read_interface(reader, body);
    if (result != READ_OK) return result;
    reader->window.at += size;
    if (is_packet) return READ_OK;
  }
}
