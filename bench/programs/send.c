/* send INTERFACE PEER: for each line "FRAME_BYTES FLOWS FIRST_FLOW PACKETS_PER_FLOW RATE SECONDS" of its
 * input, sends UDP frames from the next second's edge on, one system call each, and prints how many.
 *
 * They go round FLOWS flows between 100 pods and 20 servers. A flow that has had its packets gives way to a
 * new one; with 0 none does. A RATE of 0 is as fast as it can. Nobody has their MAC address, so the receiver
 * only meters them.
 *
 * With FRAME_BYTES 0 the flows are those of connections.h, whose servers send on PEER. They go on from one
 * line to the next, and FIRST_FLOW is the number of packets so far. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <limits.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/ip.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>

#include "connections.h"

enum { PODS = 100, SERVERS = 20, PORTS = 28000, SECOND = 1000000000, BURST = 64 };
/* It stops this short of the last edge, so that another sender can begin there. */
enum { GAP = SECOND / 50 };

static struct __attribute__((packed)) {
  struct ethhdr ethernet;
  struct iphdr ip;
  struct udphdr udp;
  uint64_t serial;
  char rest[1464];
} frame = {.ethernet = {.h_dest = {2, 0, 0, 0, 0, 0x99}, .h_source = {2, 0, 0, 0, 0, 1}},
           .ip = {.version = 4, .ihl = 5, .ttl = 64, .protocol = IPPROTO_UDP}};

static int64_t now(void) {
  struct timespec time;
  clock_gettime(CLOCK_REALTIME, &time);
  return time.tv_sec * SECOND + time.tv_nsec;
}

static void sleep_until(int64_t time) {
  clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &(struct timespec){time / SECOND, time % SECOND}, NULL);
}

static void address(int64_t flow, int64_t serial) {
  frame.ip.saddr = htonl(0x0af40102 + flow % PODS);
  frame.ip.daddr = htonl(0x0af40202 + flow / PODS % SERVERS);
  frame.udp.source = htons(32768 + flow / (PODS * SERVERS) % PORTS);
  frame.udp.dest = htons(9000 + flow / (PODS * SERVERS * PORTS));
  frame.ip.id = htons(serial);
  frame.serial = serial;
}

struct order {
  long bytes, flows, first, life, rate, seconds;
};

static bool send_one(struct order order, long sent, int out, const struct sockaddr_ll links[2]) {
  long serial = order.bytes ? sent : order.first + sent;
  long place = serial % order.flows, step = serial / order.flows + (order.life ? place % order.life : 0);
  long flow = place + (order.life ? step / order.life : 0) * order.flows;
  struct made made = {.data = &frame, .size = order.bytes};
  if (order.bytes)
    address(order.first + flow, sent);
  else
    made = make_frame(flow, step % order.life, order.life);
  return sendto(out, made.data, made.size, 0, (const struct sockaddr *)&links[made.end], sizeof *links) >= 0;
}

static long carry_out(struct order order, int out, const struct sockaddr_ll links[2]) {
  frame.ip.tot_len = htons(order.bytes - ETH_HLEN);
  frame.udp.len = htons(order.bytes - ETH_HLEN - sizeof frame.ip);
  int64_t start = (now() / SECOND + 1) * SECOND;
  long sent = 0, rate = order.rate, most = rate ? rate * order.seconds : LONG_MAX;
  sleep_until(start);
  while (rate ? sent < most : now() < start + order.seconds * SECOND - GAP) {
    if (rate) sleep_until(start + sent / rate * SECOND + sent % rate * (SECOND - GAP) / rate);
    for (int i = 0; i < BURST && sent < most; i++, sent++)
      if (!send_one(order, sent, out, links)) return -1;
  }
  return sent;
}

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  int out = socket(AF_PACKET, SOCK_RAW, 0);
  frame.ethernet.h_proto = htons(ETH_P_IP);
  struct sockaddr_ll links[2];
  for (int i = 0; i < 2; i++)
    links[i] = (struct sockaddr_ll){
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_IP), .sll_ifindex = if_nametoindex(argv[1 + i])};
  struct order order;
  while (scanf("%ld %ld %ld %ld %ld %ld", &order.bytes, &order.flows, &order.first, &order.life, &order.rate,
               &order.seconds) == 6) {
    long sent = carry_out(order, out, links);
    if (sent < 0) return perror("send"), 1;
    printf("%ld\n", sent);
    fflush(stdout);
  }
  return 0;
}
