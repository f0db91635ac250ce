/* A source in C: the TCP and UDP that a Linux packet socket sees on one interface.
 *   cc -shared -fPIC -I ../native/include packet-socket.c -o packet-socket.so
 *   INTERFACE=eth0 weir run --source ./packet-socket.so
 * Packets wait in the socket until the second's edge, so it suits light traffic only. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <weir_module.h>

/* Without MAX_PACKETS, a flood could keep `collect` from ever returning. */
enum { BUFFER_BYTES = 32 << 20, MAX_PACKETS = 100000 };

static int tap;

static const char *failed(const char *what) {
  static char text[200];
  snprintf(text, sizeof text, "%s: %s", what, strerror(errno));
  return text;
}

static const char *open_tap(void) {
  const char *name = getenv("INTERFACE");
  struct sockaddr_ll address = {.sll_family = AF_PACKET,
                                .sll_protocol = htons(ETH_P_ALL),
                                .sll_ifindex = name ? if_nametoindex(name) : 0};
  if (address.sll_ifindex == 0) return "set INTERFACE to the name of an interface";
  if ((tap = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK, 0)) < 0) return failed("opening a packet socket");
  setsockopt(tap, SOL_SOCKET, SO_RCVBUFFORCE, &(int){BUFFER_BYTES}, sizeof(int));
  return bind(tap, (struct sockaddr *)&address, sizeof address) ? failed("binding a packet socket") : NULL;
}

static uint16_t big16(const uint8_t *bytes) { return bytes[0] << 8 | bytes[1]; }

/* The sender stands as the client, and Weir finds the real roles. Fragments after the first have no ports. */
static bool read_packet(const uint8_t *ip, size_t size, uint16_t ethertype, struct weir_flow *flow) {
  *flow = (struct weir_flow){.client_packets = 1, .roles_unknown = 1};
  size_t header = 40;
  if (ethertype == ETH_P_IP && size >= 20) {
    header = big16(ip + 6) & 0x1fff ? size : 4 * (ip[0] & 15u);
    flow->transport = ip[9];
    flow->client_bytes = big16(ip + 2);
    memset(flow->client_address + 10, 0xff, 2);
    memset(flow->server_address + 10, 0xff, 2);
    memcpy(flow->client_address + 12, ip + 12, 4);
    memcpy(flow->server_address + 12, ip + 16, 4);
  } else if (ethertype == ETH_P_IPV6 && size >= 40) {
    flow->transport = ip[6];
    flow->client_bytes = 40 + big16(ip + 4);
    memcpy(flow->client_address, ip + 8, 16);
    memcpy(flow->server_address, ip + 24, 16);
    /* Weir ends a module for a row that cannot be true, and the network can send anything. */
    static const uint8_t IPV4[12] = {[10] = 0xff, 0xff};
    if (!memcmp(ip + 8, IPV4, 12) || !memcmp(ip + 24, IPV4, 12)) return false;
  }
  if (header + 4 <= size) {
    flow->client_port = big16(ip + header);
    flow->server_port = big16(ip + header + 2);
  }
  return flow->client_bytes >= 20 && (flow->transport == IPPROTO_TCP || flow->transport == IPPROTO_UDP);
}

static const char *collect(struct weir_report *report) {
  for (int i = 0; i < MAX_PACKETS; i++) {
    uint8_t ip[64];
    struct sockaddr_ll from = {0};
    ssize_t size = recvfrom(tap, ip, sizeof ip, 0, (struct sockaddr *)&from, &(socklen_t){sizeof from});
    if (size < 0 && errno == EAGAIN) break;
    if (size < 0) return failed("reading a packet socket");
    /* Loopback shows each packet twice: as it leaves, and as it arrives. */
    if (from.sll_hatype == ARPHRD_LOOPBACK && from.sll_pkttype == PACKET_OUTGOING) continue;
    struct weir_flow flow;
    if (read_packet(ip, size, ntohs(from.sll_protocol), &flow)) report->flow(report, &flow);
  }
  struct tpacket_stats stats = {0};
  getsockopt(tap, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
  report->lost(report, stats.tp_drops);
  return NULL;
}

static void close_tap(void) { close(tap); }

const struct weir_module weir_module = {WEIR_MODULE_VERSION, open_tap, collect, close_tap};
