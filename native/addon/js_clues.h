/* js_clues.h: hands clues about names to JavaScript. */
#ifndef WEIR_JS_CLUES_H
#define WEIR_JS_CLUES_H

#include <stdlib.h>

#include "../names/clues.h"
#include "js.h"

/* Sets the fields of ../clues.ts's `NativeClues` on an object, and frees the clues. */
static inline void js_set_clues(napi_env env, napi_value object, struct clues clues) {
  if (clues.size) js_set(env, object, "clues", js_bytes(env, clues.bytes, clues.size));
  js_set(env, object, "namesMissed", js_number(env, (double)clues.missed));
  js_set(env, object, "namesCut", js_number(env, (double)clues.cut));
  free(clues.bytes);
}

#endif
