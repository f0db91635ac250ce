/* name_filter.h: has rings keep whole the packets that are read for names. linux/ and bsd/ implement it. */
#ifndef WEIR_NAME_FILTER_H
#define WEIR_NAME_FILTER_H

#include <stdint.h>

typedef struct name_filter name_filter;

/* NULL where there is only the classic filter. The others accept that. */
name_filter *name_filter_open(uint32_t header_bytes);
void name_filter_switch(name_filter *, uint32_t switches);
/* Replaces the filter of a ring's descriptor, losing no packet. Where that fails, the old one stays. */
void name_filter_attach(name_filter *, int fd, uint32_t link_type, uint32_t switches, uint32_t header_bytes);
void name_filter_close(name_filter *);

#endif
