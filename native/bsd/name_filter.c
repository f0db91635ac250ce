/* name_filter.c: a BPF device takes only the classic filter. */
#include "../live/name_filter.h"

#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/time.h>
#include <sys/types.h>

#if __has_include(<net/bpf.h>)
#include <net/bpf.h>
#else
/* The headers for macOS that scripts/cross-compile has lack it. */
#include <pcap/bpf.h>
#define BIOCSETFNR _IOW('B', 126, struct bpf_program)
#endif

#include "../core/link_layer.h"
#include "../names/classic_filter.h"

name_filter *name_filter_open(uint32_t header_bytes) {
  (void)header_bytes;
  return NULL;
}

void name_filter_switch(name_filter *self, uint32_t switches) { (void)self, (void)switches; }

void name_filter_attach(name_filter *self, int fd, uint32_t link_type, uint32_t switches,
                        uint32_t header_bytes) {
  (void)self;
  uint32_t ip_at = link_type == LINK_ETHERNET ? 14 : link_type == LINK_NULL || link_type == LINK_LOOP ? 4 : 0;
  struct classic_instruction instructions[CLASSIC_MAX_INSTRUCTIONS];
  struct bpf_program filter = {classic_filter_write(instructions, switches, ip_at, header_bytes),
                               (struct bpf_insn *)instructions};
  /* libpcap's way, BIOCSETF, would discard what the device holds. */
  ioctl(fd, BIOCSETFNR, &filter);
}

void name_filter_close(name_filter *self) { (void)self; }
