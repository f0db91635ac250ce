/* span.h: the rest of a frame, of which the snap length may have kept only the start. */
#ifndef WEIR_SPAN_H
#define WEIR_SPAN_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct span {
  const uint8_t *data;
  uint32_t captured; /* never more than `length` */
  uint32_t length;
};

/* False, leaving the span alone, if that many bytes were not captured. */
static inline bool span_skip(struct span *span, uint32_t count) {
  if (span->captured < count) return false;
  span->data += count;
  span->captured -= count;
  span->length -= count;
  return true;
}

static inline void span_limit(struct span *span, uint32_t length) {
  span->length = length;
  span->captured = span->captured < length ? span->captured : length;
}

static inline uint16_t big16(const uint8_t *at) { return (uint16_t)(at[0] << 8 | at[1]); }

static inline uint32_t big32(const uint8_t *at) {
  return (uint32_t)at[0] << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

static inline uint64_t native64(const void *at) {
  uint64_t word;
  memcpy(&word, at, sizeof word);
  return word;
}

/* Eight bytes from `offset`, padded with 0 where the span ends. */
static inline uint64_t span_word(struct span span, uint32_t offset) {
  if (span.captured >= offset + 8) return native64(span.data + offset);
  uint8_t padded[8] = {0};
  for (uint32_t i = offset; i < span.captured; i++) padded[i - offset] = span.data[i];
  return native64(padded);
}

#endif
