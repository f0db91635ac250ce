/* system.h: the small things that linux/ and bsd/ each do in their own way. */
#ifndef WEIR_SYSTEM_H
#define WEIR_SYSTEM_H

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

/* Returns the text of an errno, which may or may not be in `buffer`. */
const char *system_error_text(int code, char *buffer, size_t size);
/* Names the calling thread, for `top` and debuggers. */
void system_name_thread(const char *name);
/* A pipe that no program inherits. Returns 0 or an errno. */
int system_pipe(int ends[2]);

/* A poller is a file descriptor that waits for others to become readable. -1 with errno on failure. */
int poller_open(void);
/* Returns 0 or an errno. */
int poller_add(int poller, int fd, uint32_t tag);
void poller_remove(int poller, int fd);
enum { POLLER_MAX_TAGS = 64 };
/* Gives the tags of those that are readable, and returns their number. */
int poller_wait(int poller, uint32_t tags[POLLER_MAX_TAGS], int wait_ms);

#endif
