#include "byte_stream.h"

#include <errno.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#include <zlib.h>

/* Small enough that the decoder finds the bytes still in the core's own cache. */
enum { READ_BYTES = BOUND(128 << 10, 512), GZIP_ONLY = 16 + MAX_WBITS };

enum encoding { ENCODING_UNKNOWN, ENCODING_PLAIN, ENCODING_GZIP };

struct byte_stream {
  int fd;
  bool is_regular, has_waited, inside_member;
  enum encoding encoding;
  int64_t allowance, deadline;
  uint64_t bytes_read, bytes_given;
  z_stream zlib;
  char problem[200];
  uint8_t *compressed; /* READ_BYTES */
  uint8_t *buffer;     /* BYTE_STREAM_WINDOW + READ_BYTES, of which most files touch only the start */
};

int64_t monotonic_milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

byte_stream *byte_stream_open(int fd) {
  byte_stream *stream = calloc(1, sizeof *stream);
  if (!stream) return NULL;
  struct stat status;
  stream->fd = fd;
  stream->is_regular = fstat(fd, &status) == 0 && S_ISREG(status.st_mode);
  stream->compressed = malloc(READ_BYTES);
  stream->buffer = malloc(BYTE_STREAM_WINDOW + READ_BYTES);
  if (stream->compressed && stream->buffer && inflateInit2(&stream->zlib, GZIP_ONLY) == Z_OK) return stream;
  byte_stream_close(stream);
  return NULL;
}

void byte_stream_begin_turn(byte_stream *stream, size_t bytes, int milliseconds) {
  stream->allowance = (int64_t)bytes;
  stream->deadline = monotonic_milliseconds() + milliseconds;
  stream->has_waited = false;
}

enum read_result byte_stream_fail(byte_stream *stream, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(stream->problem, sizeof stream->problem, format, arguments);
  va_end(arguments);
  return READ_FAILED;
}

static bool wait_for_input(byte_stream *stream) {
  struct pollfd input = {.fd = stream->fd, .events = POLLIN};
  int64_t left = stream->deadline - monotonic_milliseconds();
  if (left < 0) return false;
  if (poll(&input, 1, 0) > 0) return true;
  stream->has_waited = true;
  return poll(&input, 1, (int)left) > 0;
}

static enum read_result read_some(byte_stream *stream, uint8_t *into, size_t room, size_t *got) {
  if (!stream->is_regular && !wait_for_input(stream)) return READ_PAUSED;
  ssize_t count = read(stream->fd, into, room);
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return READ_PAUSED;
  if (count < 0) return byte_stream_fail(stream, "reading failed: %s", strerror(errno));
  *got = (size_t)count;
  stream->bytes_read += *got;
  stream->allowance -= count;
  return count ? READ_OK : READ_END;
}

/* May give no bytes and still be READ_OK. */
static enum read_result inflate_some(byte_stream *stream, uint8_t *into, size_t *got) {
  z_stream *zlib = &stream->zlib;
  /* Members may follow one another, and tapes and some tools pad them with zeros. */
  while (!stream->inside_member && zlib->avail_in > 0 && *zlib->next_in == 0)
    zlib->next_in++, zlib->avail_in--;
  stream->inside_member |= zlib->avail_in > 0;
  zlib->next_out = into;
  zlib->avail_out = READ_BYTES;
  int status = stream->inside_member ? inflate(zlib, Z_NO_FLUSH) : Z_BUF_ERROR;
  *got = READ_BYTES - zlib->avail_out;
  stream->allowance -= (int64_t)*got;
  if (status == Z_OK) return READ_OK;
  if (status == Z_STREAM_END) {
    stream->inside_member = false;
    inflateReset(zlib);
    return READ_OK;
  }
  if (status != Z_BUF_ERROR)
    return byte_stream_fail(stream, "its gzip data is damaged (%s). Copy or capture it again",
                            zlib->msg ? zlib->msg : zError(status));
  size_t count = 0;
  enum read_result result = read_some(stream, stream->compressed, READ_BYTES, &count);
  zlib->next_in = stream->compressed;
  zlib->avail_in = (uInt)count;
  return result;
}

/* The first bytes are read as if plain. Returns how many of them still stand in the buffer. */
static size_t choose_encoding(byte_stream *stream, size_t held) {
  if (held < 2) return held;
  stream->encoding = stream->buffer[0] == 0x1f && stream->buffer[1] == 0x8b ? ENCODING_GZIP : ENCODING_PLAIN;
  if (stream->encoding == ENCODING_PLAIN) return held;
  stream->zlib.next_in = memcpy(stream->compressed, stream->buffer, held);
  stream->zlib.avail_in = (uInt)held;
  stream->bytes_given = 0;
  return 0;
}

enum read_result byte_stream_fill(byte_stream *stream, struct window *window, size_t count) {
  if (count > BYTE_STREAM_WINDOW)
    return byte_stream_fail(stream, "a record of %zu bytes is too large", count);
  size_t held = window->at ? (size_t)(window->end - window->at) : 0;
  if (held > 0 && window->at != stream->buffer) memmove(stream->buffer, window->at, held);
  enum read_result result = READ_OK;
  while (held < count && result == READ_OK) {
    size_t got = 0;
    if (stream->allowance <= 0)
      result = READ_PAUSED;
    else if (stream->encoding == ENCODING_GZIP)
      result = inflate_some(stream, stream->buffer + held, &got);
    else
      result = read_some(stream, stream->buffer + held, READ_BYTES - (stream->encoding ? 0 : held), &got);
    held += got;
    stream->bytes_given += got;
    if (stream->encoding == ENCODING_UNKNOWN) held = choose_encoding(stream, held);
  }
  *window = (struct window){stream->buffer, stream->buffer + held};
  return result;
}

const char *byte_stream_problem(const byte_stream *stream) { return stream->problem; }

uint64_t byte_stream_offset(const byte_stream *stream, const struct window *window) {
  return stream->bytes_given - (uint64_t)(window->end - window->at);
}

uint64_t byte_stream_bytes_read(const byte_stream *stream) { return stream->bytes_read; }

bool byte_stream_was_cut(const byte_stream *stream) { return stream->inside_member; }

bool byte_stream_has_waited(const byte_stream *stream) { return stream->has_waited; }

void byte_stream_close(byte_stream *stream) {
  if (!stream) return;
  inflateEnd(&stream->zlib);
  free(stream->compressed);
  free(stream->buffer);
  free(stream);
}
