/* clsact.h: Weir's two filters on a clsact qdisc, for kernels without TCX. `handle` tells them from others'.
 */
#ifndef WEIR_CLSACT_H
#define WEIR_CLSACT_H

#include <stdbool.h>
#include <stdint.h>

#include "../live/failure.h"

/* Adds the qdisc unless it is there, and says whether it did. Returns 0 or an errno, as the next does. */
int clsact_prepare(uint32_t interface, bool *created, struct failure *);
/* Takes the programs for ingress and egress. Replaces filters that a dead Weir left under this handle. */
int clsact_attach(uint32_t interface, uint32_t handle, const int programs[2], struct failure *);
/* Removes the qdisc too, if it is ours and nobody else has put a filter on it. */
void clsact_detach(uint32_t interface, uint32_t handle, bool owns_qdisc);

#endif
