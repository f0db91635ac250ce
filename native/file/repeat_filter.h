/* repeat_filter.h: `tcpdump -i any` shows a packet at every interface that it crosses, and an SLL header
 * does not say which. This tells a packet's first appearance from its repeats. */
#ifndef WEIR_REPEAT_FILTER_H
#define WEIR_REPEAT_FILTER_H

#include "frame_reader.h"

typedef struct repeat_filter repeat_filter;

/* Remembers 65,536 packets, each for a second. The oldest make room. */
repeat_filter *repeat_filter_open(void);
/* Takes an SLL record, and the packet that a decoder that is not raw made of it. */
bool repeat_filter_has_seen(repeat_filter *, const struct record *, const struct packet *);
/* Accepts NULL. */
void repeat_filter_close(repeat_filter *);

#endif
