/* streams.h: puts together the messages that come in several segments or fragments. */
#ifndef WEIR_STREAMS_H
#define WEIR_STREAMS_H

#include <stdbool.h>
#include <stdint.h>

enum { STREAM_EARLY_PIECES = 8 };

struct piece;

struct stream {
  bool has_start;
  bool is_awaited;          /* the caller sets it while a message lacks its rest */
  bool is_done, is_counted; /* these and the next are the caller's */
  uint32_t done_at;
  uint32_t start; /* the sequence number of `bytes` */
  uint32_t size;  /* at most NAME_MESSAGE_BYTES */
  uint8_t *bytes;
  struct piece *early[STREAM_EARLY_PIECES]; /* came before what precedes them */
};

typedef struct streams streams;

/* Holds 4,096 streams and 8 MiB. */
streams *streams_open(void);
/* Finds or makes one. It lasts 10 seconds from when it was last found. */
struct stream *streams_find(streams *, uint64_t hash, uint32_t second);
/* Makes `sequence` the start. What it has from there on is kept. */
void stream_move(streams *, struct stream *, uint32_t sequence);
/* False if there was no room for bytes that it may need. */
bool stream_put(streams *, struct stream *, uint32_t sequence, const uint8_t *bytes, uint32_t size);
/* Frees its bytes. The start stays. */
void stream_empty(streams *, struct stream *);
/* Frees the bytes of streams that have had their time. */
void streams_sweep(streams *, uint32_t second);
/* How many were given up while `is_awaited`, since the last call. */
uint64_t streams_take_abandoned(streams *);
/* Accepts NULL. */
void streams_close(streams *);

#endif
