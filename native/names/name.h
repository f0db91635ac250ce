/* name.h: a host name as the parsers give it. */
#ifndef WEIR_NAME_H
#define WEIR_NAME_H

#include <stdint.h>

enum { MAX_NAME_BYTES = 253 };

/* Any bytes, with ASCII in lower case and no dot at the end. */
struct name {
  uint8_t length;
  uint8_t text[MAX_NAME_BYTES];
};

/* The caller has seen to it that they fit. */
static inline void name_append(struct name *name, const uint8_t *bytes, uint32_t count) {
  for (uint32_t i = 0; i < count; i++)
    name->text[name->length++] = bytes[i] >= 'A' && bytes[i] <= 'Z' ? bytes[i] | 0x20 : bytes[i];
}

/* Not seeded: whoever could use a collision writes the message anyway. */
static inline uint64_t name_hash(const struct name *name) {
  uint64_t hash = 0xcbf29ce484222325;
  for (uint32_t i = 0; i < name->length; i++) hash = (hash ^ name->text[i]) * 0x100000001b3;
  return hash;
}

#endif
