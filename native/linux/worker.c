#include "worker.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

int worker_start(struct worker *worker, const char *name, void *(*run)(void *), void *arg) {
  worker->stop_fd = eventfd(0, EFD_CLOEXEC);
  if (worker->stop_fd < 0) return errno;
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  int error = pthread_create(&worker->thread, NULL, run, arg);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  if (error) {
    close(worker->stop_fd);
    return error;
  }
  pthread_setname_np(worker->thread, name);
  worker->running = true;
  return 0;
}

bool worker_sleep(const struct worker *worker, int64_t nanoseconds) {
  struct timespec time = {.tv_sec = nanoseconds / SECOND, .tv_nsec = nanoseconds % SECOND};
  return ppoll(&(struct pollfd){.fd = worker->stop_fd, .events = POLLIN}, 1, &time, NULL) <= 0;
}

void worker_stop(struct worker *worker) {
  if (!worker->running) return;
  eventfd_write(worker->stop_fd, 1);
  pthread_join(worker->thread, NULL);
  close(worker->stop_fd);
  worker->running = false;
}

static int64_t read_clock(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * SECOND + now.tv_nsec;
}

int64_t wall_clock(void) { return read_clock(CLOCK_REALTIME); }

int64_t steady_clock(void) { return read_clock(CLOCK_MONOTONIC); }
