/* links.c: the interfaces that are up, and their addresses. BPF refuses one that is down. */
#include "../live/links.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

#include <ifaddrs.h>
#include <net/if.h>
#include <netinet/in.h>

#include "subject.h"

enum { ARPHRD_ETHER = 1, ARPHRD_LOOPBACK = 772 };

/* An interface is named for its driver, then a number. One that is not here counts as a NIC. Which NICs a
 * lagg or a bond holds is not known, so it passes for stacked on them. A NULL kind carries no traffic of
 * its own, only copies. */
static const struct {
  const char *driver, *kind;
} DRIVERS[] = {
    {"bridge", "bridge"}, {"vlan", "vlan"},  {"lagg", "lagg"}, {"bond", "lagg"},   {"epair", "veth"},
    {"feth", "veth"},     {"vmenet", "tun"}, {"tap", "tun"},   {"tun", "tun"},     {"utun", "tun"},
    {"gif", "ipip"},      {"stf", "sit"},    {"gre", "gre"},   {"vxlan", "vxlan"}, {"wg", "wireguard"},
    {"ipsec", "xfrm"},    {"pflog", NULL},   {"pfsync", NULL}, {"enc", NULL},      {"ipfw", NULL},
    {"usbus", NULL},      {"pktap", NULL},   {"XHC", NULL},
};

static const char *kind_of(const char *name) {
  size_t length = strcspn(name, "0123456789");
  for (size_t i = 0; i < sizeof DRIVERS / sizeof *DRIVERS; i++)
    if (strlen(DRIVERS[i].driver) == length && !strncmp(name, DRIVERS[i].driver, length))
      return DRIVERS[i].kind;
  return strchr(name, '.') ? "vlan" : "";
}

static bool read_link(const struct ifaddrs *entry, struct link_event *event) {
  const char *kind = kind_of(entry->ifa_name);
  if (!kind) return false;
  event->link_type = entry->ifa_flags & IFF_LOOPBACK ? ARPHRD_LOOPBACK : ARPHRD_ETHER;
  /* The settings call loopback `lo`, and leave it out by that name. */
  snprintf(event->name, sizeof event->name, "%s", strcmp(entry->ifa_name, "lo0") ? entry->ifa_name : "lo");
  snprintf(event->kind, sizeof event->kind, "%s", kind);
  return true;
}

/* A mask's length leaves out the zeros at its end. */
static uint8_t prefix_of(const struct sockaddr *mask, size_t at, size_t size) {
  uint8_t bits = 0;
  for (size_t i = at; mask && i < at + size && i < mask->sa_len; i++)
    bits += __builtin_popcount(((const uint8_t *)mask)[i]);
  return bits;
}

static bool read_address(const struct ifaddrs *entry, struct link_event *event) {
  bool is_v4 = entry->ifa_addr->sa_family == AF_INET;
  if (!is_v4 && entry->ifa_addr->sa_family != AF_INET6) return false;
  size_t at = is_v4 ? offsetof(struct sockaddr_in, sin_addr) : offsetof(struct sockaddr_in6, sin6_addr);
  size_t size = is_v4 ? 4 : 16;
  uint8_t *address = event->address;
  if (is_v4) address[10] = address[11] = 0xff;
  memcpy(address + 16 - size, (const uint8_t *)entry->ifa_addr + at, size);
  /* The kernel keeps a link-local address's scope inside it. */
  if (address[0] == 0xfe && (address[1] & 0xc0) == 0x80) address[2] = address[3] = 0;
  event->is_address = true;
  event->prefix = prefix_of(entry->ifa_netmask, at, size);
  return true;
}

static bool read_entry(const struct ifaddrs *entry, struct link_event *event) {
  if (!entry->ifa_addr || !(entry->ifa_flags & IFF_UP)) return false;
  *event = (struct link_event){.index = if_nametoindex(entry->ifa_name), .change = CHANGE_PUT};
  if (event->index == 0) return false;
  return entry->ifa_addr->sa_family == AF_LINK ? read_link(entry, event) : read_address(entry, event);
}

static struct news list(void) {
  struct ifaddrs *entries;
  if (getifaddrs(&entries)) return (struct news){.error = errno};
  size_t room = 2, count = 0;
  for (struct ifaddrs *entry = entries; entry; entry = entry->ifa_next) room++;
  struct link_event *events = malloc(room * sizeof *events);
  if (events) {
    events[count++] = (struct link_event){.change = CHANGE_LISTING};
    for (struct ifaddrs *entry = entries; entry; entry = entry->ifa_next)
      count += read_entry(entry, &events[count]);
    events[count++] = (struct link_event){.change = CHANGE_SWEPT};
  }
  freeifaddrs(entries);
  return (struct news){.records = events, .bytes = count * sizeof *events, .error = events ? 0 : ENOMEM};
}

const struct subject LINKS = {list};
