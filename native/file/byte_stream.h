/* byte_stream.h: a window on a file or a pipe, inflated if it is gzipped. It never blocks for long. */
#ifndef WEIR_BYTE_STREAM_H
#define WEIR_BYTE_STREAM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "../core/bound.h"

/* The most that can be looked at in one piece, and so the largest record of a file. */
enum { BYTE_STREAM_WINDOW = BOUND(16 << 20, 4096) };

/* After READ_PAUSED nothing is lost: the same call can be made again in the next turn. */
enum read_result { READ_OK, READ_PAUSED, READ_END, READ_FAILED };

typedef struct byte_stream byte_stream;

/* What is read but not yet consumed. The caller consumes by moving `at`. */
struct window {
  const uint8_t *at, *end;
};

/* The descriptor stays the caller's. */
byte_stream *byte_stream_open(int fd);
/* Allows reading until about `bytes` have passed or, from a pipe, until `milliseconds` have. */
void byte_stream_begin_turn(byte_stream *, size_t bytes, int milliseconds);
/* Moves and widens the window until it holds `count` bytes. It must be the same window each time. */
enum read_result byte_stream_fill(byte_stream *, struct window *, size_t count);
/* Records why the stream cannot be read, and returns READ_FAILED. */
enum read_result byte_stream_fail(byte_stream *, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
const char *byte_stream_problem(const byte_stream *);
/* Of the window's start, after inflating. */
uint64_t byte_stream_offset(const byte_stream *, const struct window *);
/* From the descriptor, before inflating. */
uint64_t byte_stream_bytes_read(const byte_stream *);
/* At the end: whether the gzip data stopped short of its trailer. */
bool byte_stream_was_cut(const byte_stream *);
/* Whether this turn has had to wait for a pipe's writer. */
bool byte_stream_has_waited(const byte_stream *);
/* Accepts NULL. */
void byte_stream_close(byte_stream *);

int64_t monotonic_milliseconds(void);

#endif
