/* stacked_places.h: where two interfaces that look alike in SLL, such as a bridge and its port, show each
 * packet twice. A place is a hash of what the SLL header says. The second showing is the packet's twin. */
#ifndef WEIR_STACKED_PLACES_H
#define WEIR_STACKED_PLACES_H

#include <stdbool.h>
#include <stdint.h>

typedef struct stacked_places stacked_places;

/* Holds 4,096 places. One that is pushed out is learnt again from its next twin. */
stacked_places *stacked_places_open(void);
bool stacked_places_has(const stacked_places *, uint64_t place);
/* For a twin that is beyond doubt. */
void stacked_places_learn(stacked_places *, uint64_t place);
/* A packet has entered there. A place is forgotten when several do so and are not followed. */
void stacked_places_enter(stacked_places *, uint64_t place);
/* A packet that entered there has been seen again. */
void stacked_places_follow(stacked_places *, uint64_t place);
/* Accepts NULL. */
void stacked_places_close(stacked_places *);

#endif
