/* check.h: what the C tests share. */
#ifndef WEIR_CHECK_H
#define WEIR_CHECK_H

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                                                     \
  do {                                                                                                       \
    if (condition) break;                                                                                    \
    fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition);                                          \
    exit(1);                                                                                                 \
  } while (0)

#define COUNT(array) (sizeof(array) / sizeof *(array))

/* native.test.ts makes a test of each line that this prints. */
#define RUN(test) (test(), puts(#test), fflush(stdout))

static inline uint32_t random_below(uint64_t *state, uint32_t limit) {
  *state = *state * 6364136223846793005u + 1442695040888963407u;
  return (uint32_t)((*state >> 32) * limit >> 32);
}

#endif
