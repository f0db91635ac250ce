#include "../live/system.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/event.h>
#include <time.h>
#include <unistd.h>

const char *system_error_text(int code, char *buffer, size_t size) {
  strerror_r(code, buffer, size);
  return buffer;
}

void system_name_thread(const char *name) {
#ifdef __APPLE__
  pthread_setname_np(name);
#else
  pthread_setname_np(pthread_self(), name);
#endif
}

int system_pipe(int ends[2]) {
  if (pipe(ends)) return errno;
  for (int i = 0; i < 2; i++) fcntl(ends[i], F_SETFD, FD_CLOEXEC);
  return 0;
}

/* No child inherits a kqueue. poll() would not do: on macOS it does not work on devices. */
int poller_open(void) { return kqueue(); }

static int change(int poller, int fd, uint16_t action, uint32_t tag) {
  struct kevent event = {
      .ident = fd, .filter = EVFILT_READ, .flags = action, .udata = (void *)(uintptr_t)tag};
  return kevent(poller, &event, 1, NULL, 0, NULL) < 0 ? errno : 0;
}

int poller_add(int poller, int fd, uint32_t tag) { return change(poller, fd, EV_ADD, tag); }

void poller_remove(int poller, int fd) { change(poller, fd, EV_DELETE, 0); }

int poller_wait(int poller, uint32_t tags[POLLER_MAX_TAGS], int wait_ms) {
  struct kevent events[POLLER_MAX_TAGS];
  struct timespec wait = {.tv_sec = wait_ms / 1000, .tv_nsec = wait_ms % 1000 * 1000000L};
  int count = kevent(poller, NULL, 0, events, POLLER_MAX_TAGS, &wait);
  for (int i = 0; i < count; i++) tags[i] = (uint32_t)(uintptr_t)events[i].udata;
  return count < 0 ? 0 : count;
}
