/* huge_pages.h: large tables are read at random, so that small pages cost them a fault and many TLB misses.
 */
#ifndef WEIR_HUGE_PAGES_H
#define WEIR_HUGE_PAGES_H

#include <stddef.h>
#include <stdint.h>
#include <sys/mman.h>

/* A hint. It leaves out the first 2 MiB, so a block of which little is used takes no more memory for it. */
static inline void prefer_huge_pages(void *block, size_t size) {
#ifdef MADV_HUGEPAGE
  const size_t huge = 2 << 20, skipped = huge + -(uintptr_t)block % huge;
  if (block && size >= skipped + huge)
    madvise((char *)block + skipped, (size - skipped) / huge * huge, MADV_HUGEPAGE);
#else
  (void)block, (void)size;
#endif
}

#endif
