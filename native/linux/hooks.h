/* hooks.h: looks at what the sources would attach to, for ../hooks.ts. It changes nothing. */
#ifndef WEIR_HOOKS_H
#define WEIR_HOOKS_H

#include "../addon/js.h"

void export_hooks(napi_env, napi_value exports);

#endif
