/* exchanges.h: pairs DNS answers with the queries that asked for them. */
#ifndef WEIR_EXCHANGES_H
#define WEIR_EXCHANGES_H

#include "../core/ip_header.h"
#include "clues.h"
#include "dns.h"

typedef struct exchanges exchanges;

/* Holds 32,768 queries, each for 30 seconds. With `may_be_one_way`, answers need no query until it has met
 * one: a capture may have been filtered. */
exchanges *exchanges_open(bool may_be_one_way);
/* `sent` has the second, and the sender of the message as its client. */
void exchanges_hear(exchanges *, const struct ip_header *, struct clue sent, const struct dns_message *,
                    struct clues *);
/* Whether an answer of the last so many seconds had that address. */
bool exchanges_gave(exchanges *, const uint64_t address[2], uint32_t second, uint32_t seconds);
/* Accepts NULL. */
void exchanges_close(exchanges *);

#endif
