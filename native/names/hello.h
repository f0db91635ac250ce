/* hello.h: reads the server's name from a TLS ClientHello. */
#ifndef WEIR_HELLO_H
#define WEIR_HELLO_H

#include "../core/span.h"
#include "name.h"

enum hello { HELLO_NAMED, HELLO_UNNAMED, HELLO_UNFINISHED };

/* `bytes` are the stream from the first record on, as far as it has come. It needs them only up to the name,
 * and reads no more than NAME_MESSAGE_BYTES. */
enum hello hello_read(const uint8_t *bytes, uint32_t size, struct name *);
/* As hello_reach, of a segment's payload. */
uint32_t hello_reach_of(struct span);

#endif
