#include "js.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

void js_arguments(napi_env env, napi_callback_info info, size_t count, napi_value *values) {
  napi_get_cb_info(env, info, &count, values, NULL, NULL);
}

uint32_t js_to_uint32(napi_env env, napi_value value) {
  uint32_t number = 0;
  napi_get_value_uint32(env, value, &number);
  return number;
}

bool js_to_bool(napi_env env, napi_value value) {
  bool truth = false;
  napi_get_value_bool(env, value, &truth);
  return truth;
}

napi_value js_number(napi_env env, double number) {
  napi_value value = NULL;
  napi_create_double(env, number, &value);
  return value;
}

napi_value js_bool(napi_env env, bool truth) {
  napi_value value = NULL;
  napi_get_boolean(env, truth, &value);
  return value;
}

napi_value js_string(napi_env env, const char *text) {
  napi_value value = NULL;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  return value;
}

napi_value js_bytes(napi_env env, const void *bytes, size_t size) {
  napi_value value = NULL;
  void *copy;
  if (napi_create_arraybuffer(env, size, &copy, &value) == napi_ok && size) memcpy(copy, bytes, size);
  return value;
}

napi_value js_object(napi_env env) {
  napi_value value = NULL;
  napi_create_object(env, &value);
  return value;
}

napi_value js_array(napi_env env) {
  napi_value value = NULL;
  napi_create_array(env, &value);
  return value;
}

void js_set(napi_env env, napi_value object, const char *name, napi_value value) {
  napi_set_named_property(env, object, name, value);
}

void js_push(napi_env env, napi_value array, napi_value value) {
  uint32_t length = 0;
  napi_get_array_length(env, array, &length);
  napi_set_element(env, array, length, value);
}

static napi_value js_error(napi_env env, int code, const char *message) {
  napi_value error = NULL;
  napi_create_error(env, NULL, js_string(env, message), &error);
  js_set(env, error, "errno", js_number(env, code));
  return error;
}

napi_value js_throw(napi_env env, int code, const char *message) {
  napi_throw(env, js_error(env, code, message));
  return NULL;
}

struct handle {
  const struct js_class *class;
  void *object;
  bool busy;
};

static const napi_type_tag HANDLE_TAG = {0x7765697268616e64, 0x6c65a1b2c3d4e5f6};

static void collect(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  struct handle *handle = data;
  if (handle->object && !handle->busy) handle->class->close(handle->object);
  free(handle);
}

napi_value js_wrap(napi_env env, const struct js_class *class, void *object) {
  struct handle *handle = malloc(sizeof *handle);
  napi_value value = js_object(env);
  if (!handle || napi_wrap(env, value, handle, collect, NULL, NULL) != napi_ok) {
    class->close(object);
    free(handle);
    return js_throw(env, ENOMEM, "out of memory");
  }
  *handle = (struct handle){.class = class, .object = object};
  napi_type_tag_object(env, value, &HANDLE_TAG);
  return value;
}

static struct handle *find_handle(napi_env env, napi_value value) {
  bool ours = false;
  void *handle = NULL;
  if (napi_check_object_type_tag(env, value, &HANDLE_TAG, &ours) == napi_ok && ours)
    napi_unwrap(env, value, &handle);
  return handle;
}

void *js_unwrap_shared(napi_env env, const struct js_class *class, napi_value value) {
  struct handle *handle = find_handle(env, value);
  if (handle && handle->class == class && handle->object) return handle->object;
  return js_throw(env, EBADF, "the handle is closed, or of another kind");
}

void *js_unwrap(napi_env env, const struct js_class *class, napi_value value) {
  void *object = js_unwrap_shared(env, class, value);
  return object && find_handle(env, value)->busy ? js_throw(env, EBUSY, "the handle is busy") : object;
}

napi_value js_close(napi_env env, napi_callback_info info) {
  napi_value value;
  js_arguments(env, info, 1, &value);
  struct handle *handle = find_handle(env, value);
  if (!handle || !handle->object || !js_unwrap(env, handle->class, value)) return NULL;
  handle->class->close(handle->object);
  handle->object = NULL;
  return NULL;
}

struct running_job {
  struct js_job job;
  struct handle *handle;
  napi_ref keep_alive;
  napi_deferred promise;
  napi_async_work work;
  int result;
};

static void run_job(napi_env env, void *data) {
  (void)env;
  struct running_job *running = data;
  running->result = running->job.run(&running->job);
}

static void finish_job(napi_env env, napi_status status, void *data) {
  (void)status;
  struct running_job *running = data;
  struct js_job *job = &running->job;
  running->handle->busy = false;
  if (running->result) {
    napi_reject_deferred(env, running->promise, js_error(env, running->result, job->error));
  } else {
    napi_value value = job->finish ? job->finish(env, job) : NULL;
    if (!value) napi_get_undefined(env, &value);
    napi_resolve_deferred(env, running->promise, value);
  }
  napi_delete_reference(env, running->keep_alive);
  napi_delete_async_work(env, running->work);
  free(running);
}

napi_value js_start(napi_env env, const struct js_class *class, napi_value value, struct js_job job) {
  struct handle *handle = find_handle(env, value);
  if (!(job.object = js_unwrap(env, class, value)) || !handle) return NULL;
  struct running_job *running = malloc(sizeof *running);
  if (!running) return js_throw(env, ENOMEM, "out of memory");
  *running = (struct running_job){.job = job, .handle = handle};
  running->handle->busy = true;
  napi_value promise = NULL;
  napi_create_reference(env, value, 1, &running->keep_alive);
  napi_create_promise(env, &running->promise, &promise);
  napi_create_async_work(env, NULL, js_string(env, "weir"), run_job, finish_job, running, &running->work);
  napi_queue_async_work(env, running->work);
  return promise;
}

void js_export(napi_env env, napi_value exports, const char *name, napi_callback callback) {
  napi_value function = NULL;
  napi_create_function(env, name, NAPI_AUTO_LENGTH, callback, NULL, &function);
  js_set(env, exports, name, function);
}
