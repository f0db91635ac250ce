#include "streams.h"

#include <stdlib.h>
#include <string.h>

#include "../core/bound.h"
#include "recent.h"
#include "wanted.h"

enum { MAX_STREAMS = BOUND(4096, RECENT_WAYS), MAX_BYTES = BOUND(8 << 20, 4096), LIFE_SECONDS = 10 };

struct piece {
  uint32_t sequence, size;
  uint8_t bytes[];
};

struct streams {
  size_t bytes;
  uint64_t abandoned;
  struct recent index[MAX_STREAMS];
  struct stream streams[MAX_STREAMS];
};

streams *streams_open(void) { return calloc(1, sizeof(streams)); }

static void drop_piece(streams *self, struct piece **piece) {
  if (!*piece) return;
  self->bytes -= (*piece)->size;
  free(*piece);
  *piece = NULL;
}

static void drop_first(streams *self, struct stream *stream, uint32_t count) {
  if (count < stream->size) {
    memmove(stream->bytes, stream->bytes + count, stream->size - count);
  } else {
    count = stream->size;
    free(stream->bytes);
    stream->bytes = NULL;
  }
  stream->size -= count;
  self->bytes -= count;
}

void stream_empty(streams *self, struct stream *stream) {
  drop_first(self, stream, stream->size);
  for (int i = 0; i < STREAM_EARLY_PIECES; i++) drop_piece(self, &stream->early[i]);
}

static void give_up(streams *self, struct stream *stream) {
  self->abandoned += stream->is_awaited;
  stream_empty(self, stream);
  *stream = (struct stream){0};
}

struct stream *streams_find(streams *self, uint64_t hash, uint32_t second) {
  struct recent *entry = recent_place(self->index, MAX_STREAMS, hash, second);
  struct stream *stream = &self->streams[entry - self->index];
  if (!recent_is(entry, hash, second, LIFE_SECONDS)) give_up(self, stream);
  *entry = (struct recent){.hash = hash, .second = second};
  return stream;
}

static bool is_early(const struct stream *stream, uint32_t sequence) {
  return !stream->has_start || (int32_t)(sequence - (stream->start + stream->size)) > 0;
}

static bool append(streams *self, struct stream *stream, uint32_t sequence, const uint8_t *bytes,
                   uint32_t size) {
  uint32_t known = stream->start + stream->size - sequence, room = NAME_MESSAGE_BYTES - stream->size;
  if (known >= size || room == 0) return true;
  uint32_t count = size - known < room ? size - known : room;
  uint8_t *grown = self->bytes + count > MAX_BYTES ? NULL : realloc(stream->bytes, stream->size + count);
  if (!grown) return false;
  memcpy(grown + stream->size, bytes + known, count);
  stream->bytes = grown;
  stream->size += count;
  self->bytes += count;
  return true;
}

static bool take_up_early(streams *self, struct stream *stream) {
  bool fitted = true;
  for (int i = 0; i < STREAM_EARLY_PIECES; i++) {
    const struct piece *piece = stream->early[i];
    if (!piece || is_early(stream, piece->sequence)) continue;
    fitted &= append(self, stream, piece->sequence, piece->bytes, piece->size);
    drop_piece(self, &stream->early[i]);
    i = -1;
  }
  return fitted;
}

static bool keep_early(streams *self, struct stream *stream, uint32_t sequence, const uint8_t *bytes,
                       uint32_t size) {
  struct piece **place = NULL;
  for (struct piece **piece = stream->early; piece < stream->early + STREAM_EARLY_PIECES; piece++) {
    if (!*piece)
      place = piece;
    else if ((*piece)->sequence == sequence && (*piece)->size >= size)
      return true;
  }
  if (!place || self->bytes + size > MAX_BYTES || !(*place = malloc(sizeof **place + size))) return false;
  (*place)->sequence = sequence;
  (*place)->size = size;
  memcpy((*place)->bytes, bytes, size);
  self->bytes += size;
  return true;
}

void stream_move(streams *self, struct stream *stream, uint32_t sequence) {
  drop_first(self, stream, sequence - stream->start);
  stream->start = sequence;
  stream->has_start = true;
  take_up_early(self, stream);
}

bool stream_put(streams *self, struct stream *stream, uint32_t sequence, const uint8_t *bytes,
                uint32_t size) {
  if (is_early(stream, sequence)) return keep_early(self, stream, sequence, bytes, size);
  return append(self, stream, sequence, bytes, size) && take_up_early(self, stream);
}

void streams_sweep(streams *self, uint32_t second) {
  for (size_t i = 0; self->bytes > 0 && i < MAX_STREAMS; i++)
    if (self->index[i].hash && recent_age(&self->index[i], second) > LIFE_SECONDS)
      give_up(self, &self->streams[i]);
}

uint64_t streams_take_abandoned(streams *self) {
  uint64_t count = self->abandoned;
  self->abandoned = 0;
  return count;
}

void streams_close(streams *self) {
  for (size_t i = 0; self && i < MAX_STREAMS; i++)
    if (self->index[i].hash) stream_empty(self, &self->streams[i]);
  free(self);
}
