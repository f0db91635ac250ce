/* follower.h: a follower's subject on Linux, over netlink. A thread subscribes, lists the table, passes
 * on its changes as records of one size, and lists it again whenever changes were lost. */
#ifndef WEIR_LINUX_FOLLOWER_H
#define WEIR_LINUX_FOLLOWER_H

#include "../live/follower.h"
#include "netlink.h"

enum { FOLLOWER_MAX_RECORD_BYTES = 120 };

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
  /* 0 lists it at each second's edge. The changes made meanwhile then stand before SWEPT, and both marks
   * have that second in the four bytes at `second_at`. */
  int relist_seconds;
  size_t second_at;
  /* Returns what netlink_list does. */
  int (*list)(netlink_visitor, void *arg);
  /* Fills a zeroed record, or returns false for a message of no interest. */
  bool (*parse)(const struct nlmsghdr *, void *record);
};

/* Their records are of `struct conntrack_event` and of `struct conntrack_reading`. */
extern const struct subject CONNTRACK, CONNTRACK_COUNTERS;

#endif
