/* bindings.c: what the addon has only on Linux, for ../tap.ts and ../follower.ts. */
#include "../addon/live.h"
#include "ebpf_tap.h"
#include "follower.h"

static napi_value open_ebpf(napi_env env, napi_callback_info info) {
  napi_value args[2];
  js_arguments(env, info, 2, args);
  struct failure failure;
  enum hook hook = js_to_bool(env, args[1]) ? HOOK_CLSACT : HOOK_TCX;
  return js_tap(env, ebpf_tap_open(js_to_uint32(env, args[0]), hook, &failure), &failure);
}

static napi_value follow_conntrack(napi_env env, napi_callback_info info) {
  (void)info;
  return js_follow(env, &CONNTRACK, NULL);
}

static napi_value follow_counters(napi_env env, napi_callback_info info) {
  (void)info;
  return js_follow(env, &CONNTRACK_COUNTERS, NULL);
}

void export_system(napi_env env, napi_value exports) {
  js_export(env, exports, "openEbpfTap", open_ebpf);
  js_export(env, exports, "followConntrack", follow_conntrack);
  js_export(env, exports, "followCounters", follow_counters);
}
