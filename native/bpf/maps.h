/* SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only */
/* maps.h: how the programs declare and read a map. */
#ifndef WEIR_BPF_MAPS_H
#define WEIR_BPF_MAPS_H

#include <linux/bpf.h>
#include <stdint.h>

#include <bpf/bpf_helpers.h>

#define MAP(map_type, entries, key, value)                                                                   \
  __uint(type, map_type);                                                                                    \
  __uint(max_entries, entries);                                                                              \
  __uint(key_size, sizeof(key));                                                                             \
  __uint(value_size, sizeof(value))

static __always_inline void *element(void *array, uint32_t index) {
  return bpf_map_lookup_elem(array, &index);
}

#endif
