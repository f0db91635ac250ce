#include "js.h"

void export_capture_file(napi_env env, napi_value exports) { (void)env, (void)exports; }
