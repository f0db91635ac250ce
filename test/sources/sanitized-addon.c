/* As much of the addon as a module's process calls. */
#include "../../native/addon/js.h"

NAPI_MODULE_INIT() {
  js_export(env, exports, "close", js_close);
  export_module(env, exports);
  return exports;
}
