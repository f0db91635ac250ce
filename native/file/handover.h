/* handover.h: has a second thread work through a ring of slots, in the order in which the first fills them.
 */
#ifndef WEIR_HANDOVER_H
#define WEIR_HANDOVER_H

#include <stddef.h>

#include "../core/bound.h"

enum { HANDOVER_SLOTS = BOUND(16, 2) };

typedef struct handover handover;

/* `work` runs on the caller's own thread while there is little of it, or if no other can be had. */
handover *handover_open(void (*work)(size_t slot, void *arg), void *arg);
/* The slot to fill next, once the work on its last content is done. */
size_t handover_reserve(handover *);
/* Hands that slot over. */
void handover_pass(handover *);
/* Waits until all work is done and the thread has ended. */
void handover_settle(handover *);
/* Accepts NULL. It must be settled. */
void handover_close(handover *);

#endif
