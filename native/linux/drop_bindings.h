/* drop_bindings.h: the watch on the kernel's drops, for ../drop-watch.ts. */
#ifndef WEIR_DROP_BINDINGS_H
#define WEIR_DROP_BINDINGS_H

#include "../addon/js.h"

void export_drops(napi_env, napi_value exports);

#endif
