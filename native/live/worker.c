#include "worker.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "system.h"

static void *begin(void *arg) {
  struct worker *worker = arg;
  system_name_thread(worker->name);
  return worker->run(worker->arg);
}

static void close_pipe(struct worker *worker) {
  close(worker->stop_fd);
  close(worker->stopper);
}

int worker_start(struct worker *worker, const char *name, void *(*run)(void *), void *arg) {
  int ends[2], error = system_pipe(ends);
  if (error) return error;
  *worker = (struct worker){.stop_fd = ends[0], .stopper = ends[1], .name = name, .run = run, .arg = arg};
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  error = pthread_create(&worker->thread, NULL, begin, worker);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  if (error) {
    close_pipe(worker);
    return error;
  }
  worker->running = true;
  return 0;
}

bool worker_sleep(const struct worker *worker, int64_t nanoseconds) {
  int milliseconds = nanoseconds > 0 ? (nanoseconds + MILLISECOND - 1) / MILLISECOND : 0;
  return poll(&(struct pollfd){.fd = worker->stop_fd, .events = POLLIN}, 1, milliseconds) <= 0;
}

void worker_stop(struct worker *worker) {
  if (!worker->running) return;
  while (write(worker->stopper, "", 1) < 0 && errno == EINTR) continue;
  pthread_join(worker->thread, NULL);
  close_pipe(worker);
  worker->running = false;
}

static int64_t read_clock(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * SECOND + now.tv_nsec;
}

int64_t wall_clock(void) { return read_clock(CLOCK_REALTIME); }

int64_t steady_clock(void) { return read_clock(CLOCK_MONOTONIC); }
