#include "../live/system.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

const char *system_error_text(int code, char *buffer, size_t size) { return strerror_r(code, buffer, size); }

void system_name_thread(const char *name) { pthread_setname_np(pthread_self(), name); }

int system_pipe(int ends[2]) { return pipe2(ends, O_CLOEXEC) ? errno : 0; }

int poller_open(void) { return epoll_create1(EPOLL_CLOEXEC); }

int poller_add(int poller, int fd, uint32_t tag) {
  return epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.u32 = tag}}) ? errno : 0;
}

void poller_remove(int poller, int fd) { epoll_ctl(poller, EPOLL_CTL_DEL, fd, NULL); }

int poller_wait(int poller, uint32_t tags[POLLER_MAX_TAGS], int wait_ms) {
  struct epoll_event events[POLLER_MAX_TAGS];
  int count = epoll_wait(poller, events, POLLER_MAX_TAGS, wait_ms);
  for (int i = 0; i < count; i++) tags[i] = events[i].data.u32;
  return count < 0 ? 0 : count;
}
