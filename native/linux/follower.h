/* follower.h: keeps up with one of the kernel's tables. A thread subscribes, lists the table, passes
 * on its changes as records of one size, and lists it again whenever changes were lost. */
#ifndef WEIR_FOLLOWER_H
#define WEIR_FOLLOWER_H

#include <stdbool.h>

#include "failure.h"
#include "netlink.h"

/* A whole listing stands between LISTING and SWEPT: what it does not mention is gone. */
enum change { CHANGE_PUT, CHANGE_REMOVE, CHANGE_LISTING, CHANGE_SWEPT };

enum { FOLLOWER_MAX_RECORD_BYTES = 80 };

struct subject {
  int bus;
  unsigned groups;
  int socket_bytes;
  size_t record_bytes;
  /* The offset of a record's `enum change`, one byte. */
  size_t change_at;
  /* While so many wait to be taken the thread reads no more, and the kernel reports what it loses. */
  size_t max_records;
  /* How long changes may gather, to spare wake-ups. */
  int pause_ms;
  int relist_seconds;
  /* Returns what netlink_list does. */
  int (*list)(netlink_visitor, void *arg);
  /* Fills a zeroed record, or returns false for a message of no interest. */
  bool (*parse)(const struct nlmsghdr *, void *record);
};

struct news {
  void *records; /* the caller frees it */
  size_t bytes;
  uint32_t overruns;
  int error; /* the errno of the latest listing */
};

typedef struct follower follower;

/* `notify`, if not NULL, is called from the thread when there is news. */
follower *follower_open(const struct subject *, void (*notify)(void *), void *arg, struct failure *);
struct news follower_take(follower *);
/* Accepts NULL and a half-built follower. */
void follower_close(follower *);

/* Records of `struct link_event` and of `struct conntrack_event`. */
extern const struct subject LINKS, CONNTRACK;

#endif
