/* classic_filter.h: a filter in classic BPF that keeps DNS packets and the first segment of a ClientHello
 * whole, and of any other packet the headers. It has no memory, so it cannot know a hello's later segments.
 */
#ifndef WEIR_CLASSIC_FILTER_H
#define WEIR_CLASSIC_FILTER_H

#include <stdint.h>

/* Laid out as every system has it. */
struct classic_instruction {
  uint16_t code;
  uint8_t if_true, if_false;
  uint32_t k;
};

enum { CLASSIC_MAX_INSTRUCTIONS = 64 };

/* Gives how many it wrote. `ip_at` is where the IP header starts in what the filter sees. */
uint16_t classic_filter_write(struct classic_instruction[CLASSIC_MAX_INSTRUCTIONS], uint32_t switches,
                              uint32_t ip_at, uint32_t header_bytes);

#endif
