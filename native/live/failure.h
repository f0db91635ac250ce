/* failure.h: an errno with the step that met it. */
#ifndef WEIR_FAILURE_H
#define WEIR_FAILURE_H

#include <stdio.h>
#include <string.h>

#include "system.h"

struct failure {
  int code;
  char message[256];
};

/* Takes the errno with either sign, and returns it positive. */
static inline int fail(struct failure *failure, int code, const char *step) {
  char text[96];
  failure->code = code < 0 ? -code : code;
  snprintf(failure->message, sizeof failure->message, "%.150s: %.96s", step,
           system_error_text(failure->code, text, sizeof text));
  return failure->code;
}

#endif
