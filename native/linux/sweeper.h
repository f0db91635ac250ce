/* sweeper.h: clsact filters outlive their process. The sweeper is a small program that waits beside
 * Weir, and removes those that it was told of when Weir ends, however it ends. */
#ifndef WEIR_SWEEPER_H
#define WEIR_SWEEPER_H

#include <stdint.h>

#include "../live/failure.h"

enum sweep { SWEEP_NOTHING, SWEEP_FILTERS, SWEEP_QDISC };

/* One message on the program's standard input. */
struct sweep_order {
  uint32_t interface, handle, sweep;
};

typedef struct sweeper sweeper;

sweeper *sweeper_open(struct failure *);
/* A filter handle that no other living Weir in this network namespace has. */
uint32_t sweeper_handle(const sweeper *);
void sweeper_tell(sweeper *, uint32_t interface, enum sweep);
/* Waits for the sweep. Accepts NULL and a half-built sweeper. */
void sweeper_close(sweeper *);

#endif
