/* subject.h: a table that a follower lists whole. */
#ifndef WEIR_BSD_SUBJECT_H
#define WEIR_BSD_SUBJECT_H

#include "../live/follower.h"

struct subject {
  /* A whole listing with its two marks, or an error. */
  struct news (*list)(void);
};

#endif
