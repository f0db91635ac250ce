/* target.h: what the fuzz targets share. Each includes it once. */
#ifndef WEIR_TARGET_H
#define WEIR_TARGET_H

#include <string.h>

#include "../../native/core/decoder.h"
#include "../../native/names/name.h"
#include "../native/check.h"

/* A fixed seed for the hash tables, so that an input takes the same path every time. */
int __wrap_getentropy(void *into, size_t size) {
  uint64_t state = 1;
  for (size_t i = 0; i < size; i++) ((uint8_t *)into)[i] = (uint8_t)random_below(&state, 256);
  return 0;
}

/* In an allocation of its exact size, so that a read past either end is seen. The caller frees it. */
static inline uint8_t *exact_copy(const uint8_t *bytes, size_t size) {
  return memcpy(malloc(size), bytes, size);
}

static inline bool is_sound(const struct name *name) {
  for (uint32_t i = 0; i < name->length; i++)
    if (name->text[i] >= 'A' && name->text[i] <= 'Z') return false;
  return name->length > 0 && name->length <= MAX_NAME_BYTES;
}

static inline bool is_same(const struct name *one, const struct name *other) {
  return one->length == other->length && memcmp(one->text, other->text, one->length) == 0;
}

#endif
