/* frame_reader.h: the frames of a pcap or pcapng stream, whichever its first bytes say it is. */
#ifndef WEIR_FRAME_READER_H
#define WEIR_FRAME_READER_H

#include "../core/decoder.h"
#include "byte_stream.h"

/* A frame's `interface` is this plus an index for frame_reader_interface. Below it lie the kernel's own
 * interface indexes, which SLL2 headers carry. */
#define NAMED_INTERFACE 0x80000000u

struct record {
  struct frame frame; /* its data lasts until the next read */
};

struct reader_counts {
  uint64_t frames;
  uint64_t untimed;     /* given the time of the frame before */
  uint64_t unsupported; /* skipped, on a link of an unknown type beside known ones */
  uint32_t unsupported_link_type;
  bool cut; /* the stream ended inside a record */
};

typedef struct frame_reader frame_reader;

/* The stream stays the caller's, and holds the reason for READ_FAILED. */
frame_reader *frame_reader_open(byte_stream *);
enum read_result frame_reader_next(frame_reader *, struct record *);
struct reader_counts frame_reader_counts(const frame_reader *);
/* NULL past the last one so far. Names differ from one another. */
const char *frame_reader_interface(const frame_reader *, size_t index);
/* True for a pcap file, which cannot describe a second interface later on. */
bool frame_reader_has_one_link(const frame_reader *);
/* Accepts NULL. */
void frame_reader_close(frame_reader *);

#endif
