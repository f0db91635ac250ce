#include "js.h"

NAPI_MODULE_INIT() {
  js_export(env, exports, "close", js_close);
  export_capture_file(env, exports);
  return exports;
}
