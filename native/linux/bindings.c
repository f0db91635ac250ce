/* bindings.c: what the addon has only on Linux, for ../tap.ts and ../follower.ts. */
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

#include "../addon/live.h"
#include "drop_bindings.h"
#include "ebpf_tap.h"
#include "follower.h"
#include "hooks.h"

/* Holds the tap from the thread that opens it until it has a handle of its own. */
static const struct js_class OPENING = {free};

static int run_open(struct js_job *job) {
  struct failure failure;
  struct tap **opened = job->object;
  if ((*opened = ebpf_tap_open(job->numbers[0], job->numbers[1], &failure))) return 0;
  snprintf(job->error, sizeof job->error, "%s", failure.message);
  return failure.code ? failure.code : EINVAL;
}

static napi_value finish_open(napi_env env, struct js_job *job) {
  return js_tap(env, *(struct tap **)job->object, NULL);
}

/* The kernel's verifier takes a second or more, in which the source at work must go on being collected. */
static napi_value open_ebpf(napi_env env, napi_callback_info info) {
  napi_value args[2];
  js_arguments(env, info, 2, args);
  enum hook hook = js_to_bool(env, args[1]) ? HOOK_CLSACT : HOOK_TCX;
  struct js_job job = {.numbers = {js_to_uint32(env, args[0]), hook}, .run = run_open, .finish = finish_open};
  struct tap **opened = (struct tap **)malloc(sizeof *opened);
  if (!opened) return js_throw(env, ENOMEM, "out of memory");
  napi_value handle = js_wrap(env, &OPENING, (void *)opened);
  return handle ? js_start(env, &OPENING, handle, job) : NULL;
}

static napi_value follow_conntrack(napi_env env, napi_callback_info info) {
  (void)info;
  return js_follow(env, &CONNTRACK, NULL);
}

static napi_value follow_counters(napi_env env, napi_callback_info info) {
  (void)info;
  return js_follow(env, &CONNTRACK_COUNTERS, NULL);
}

/* Once it has freed a large block, glibc takes all up to that size from its heap, which seldom shrinks. */
static napi_value return_large_blocks(napi_env env, napi_callback_info info) {
  (void)env, (void)info;
#ifdef M_MMAP_THRESHOLD
  mallopt(M_MMAP_THRESHOLD, 256 << 10);
#endif
  return NULL;
}

/* By itself glibc returns only the top of each heap. V8's compilers leave megabytes free below that. */
static napi_value trim_heaps(napi_env env, napi_callback_info info) {
  (void)env, (void)info;
#ifdef M_MMAP_THRESHOLD
  malloc_trim(0);
#endif
  return NULL;
}

void export_system(napi_env env, napi_value exports) {
  export_hooks(env, exports);
  js_export(env, exports, "returnLargeBlocks", return_large_blocks);
  js_export(env, exports, "trimHeaps", trim_heaps);
  js_export(env, exports, "openEbpfTap", open_ebpf);
  js_export(env, exports, "followConntrack", follow_conntrack);
  js_export(env, exports, "followCounters", follow_counters);
  export_drops(env, exports);
}
