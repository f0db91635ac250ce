#include "dns.h"

#include "../core/ip_header.h"

enum { TYPE_A = 1, TYPE_CNAME = 5, TYPE_AAAA = 28, TYPE_ANY = 255, CLASS_IN = 1 };
enum { FLAG_ANSWER = 0x8000, FLAG_OPCODE = 0x7800, FLAG_RCODE = 0x000f };
enum { LABEL_POINTER = 0xc0, MAX_LABEL = 63, MAX_POINTERS = 16, MAX_ALIASES = 16 };
/* Type, class, TTL and the data's length. */
enum { RECORD_FIELDS = 10 };

struct record {
  uint64_t owner, target; /* hashes of names */
  const uint8_t *data;
  uint32_t ttl;
  uint16_t type;
};

/* Gives the offset of what follows the name, or 0. */
static uint32_t read_name(const uint8_t *bytes, uint32_t size, uint32_t at, struct name *name) {
  uint32_t next = 0, pointers = 0;
  name->length = 0;
  while (at < size) {
    uint32_t label = bytes[at++];
    if (label == 0) return next ? next : at;
    if (label >= LABEL_POINTER) {
      if (at == size || ++pointers > MAX_POINTERS) return 0;
      if (!next) next = at + 1;
      at = (label - LABEL_POINTER) << 8 | bytes[at];
      continue;
    }
    uint32_t dot = name->length > 0;
    if (label > MAX_LABEL || label > size - at || name->length + dot + label > MAX_NAME_BYTES) return 0;
    name_append(name, (const uint8_t *)".", dot);
    name_append(name, bytes + at, label);
    at += label;
  }
  return 0;
}

/* Gives the offset of the next record, or 0. One that is of no use gets type 0. */
static uint32_t read_record(const uint8_t *bytes, uint32_t size, uint32_t at, struct record *record,
                            uint32_t *work) {
  struct name name;
  at = read_name(bytes, size, at, &name);
  *work += name.length;
  if (!at || size - at < RECORD_FIELDS) return 0;
  uint16_t type = big16(bytes + at), class = big16(bytes + at + 2), length = big16(bytes + at + 8);
  uint32_t ttl = big32(bytes + at + 4);
  at += RECORD_FIELDS;
  if (size - at < length) return 0;
  *record = (struct record){.owner = name_hash(&name), .data = bytes + at, .ttl = ttl > INT32_MAX ? 0 : ttl};
  if (class != CLASS_IN) return at + length;
  if ((type == TYPE_A && length == 4) || (type == TYPE_AAAA && length == 16)) record->type = type;
  if (type != TYPE_CNAME) return at + length;
  if (read_name(bytes, at + length, at, &name)) {
    record->type = type;
    record->target = name_hash(&name);
  }
  *work += name.length;
  return at + length;
}

/* The records may come in any order. */
static uint64_t follow_aliases(const struct record *records, uint32_t count, uint64_t owner) {
  for (int alias = 0; alias < MAX_ALIASES; alias++) {
    uint32_t i = 0;
    while (i < count && (records[i].type != TYPE_CNAME || records[i].owner != owner)) i++;
    if (i == count) break;
    owner = records[i].target;
  }
  return owner;
}

static void read_answers(const uint8_t *bytes, uint32_t size, uint32_t at, struct dns_message *message) {
  struct record records[DNS_MAX_RECORDS];
  uint32_t count = 0, announced = big16(bytes + 6);
  while (count < announced && count < DNS_MAX_RECORDS &&
         (at = read_record(bytes, size, at, &records[count], &message->work)))
    count++;
  message->is_cut = at == 0;
  uint64_t owner = follow_aliases(records, count, name_hash(&message->name));
  for (const struct record *record = records; record < records + count; record++) {
    if (record->owner != owner) continue;
    if (record->type == TYPE_A)
      message->addresses[message->count++] = (struct dns_address){{0, ip_mapped(record->data)}, record->ttl};
    if (record->type == TYPE_AAAA)
      message->addresses[message->count++] =
          (struct dns_address){{native64(record->data), native64(record->data + 8)}, record->ttl};
  }
}

bool dns_read(const uint8_t *bytes, uint32_t size, struct dns_message *message) {
  if (size < DNS_HEADER_BYTES) return false;
  uint16_t flags = big16(bytes + 2);
  if (flags & FLAG_OPCODE || big16(bytes + 4) != 1) return false;
  uint32_t at = read_name(bytes, size, DNS_HEADER_BYTES, &message->name);
  if (!at || message->name.length == 0 || size - at < 4 || big16(bytes + at + 2) != CLASS_IN) return false;
  message->id = big16(bytes);
  message->type = big16(bytes + at);
  if (message->type != TYPE_A && message->type != TYPE_AAAA && message->type != TYPE_ANY) return false;
  message->is_answer = flags & FLAG_ANSWER;
  message->is_cut = false;
  message->count = message->work = 0;
  if (message->is_answer && !(flags & FLAG_RCODE)) read_answers(bytes, size, at + 4, message);
  return true;
}
