/* bindings.c: macOS and FreeBSD have no source beyond those that every system has. */
#include "../addon/js.h"

void export_system(napi_env env, napi_value exports) { (void)env, (void)exports; }
