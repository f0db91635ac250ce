/* name_map.h: the state that eBPF programs pick packets for names by, in this process's memory. */
#ifndef WEIR_NAME_MAP_H
#define WEIR_NAME_MAP_H

#include <bpf/libbpf.h>
#include <sys/mman.h>

#include "../bpf/name_state.h"

/* The object must be loaded. NULL with errno on failure. */
static inline volatile struct name_state *name_map_open(const struct bpf_object *object) {
  void *state = mmap(NULL, sizeof(struct name_state), PROT_READ | PROT_WRITE, MAP_SHARED,
                     bpf_object__find_map_fd_by_name(object, "names"), 0);
  return state == MAP_FAILED ? NULL : state;
}

/* Accepts NULL. */
static inline void name_map_close(volatile struct name_state *state) {
  if (state) munmap((void *)state, sizeof *state);
}

#endif
