/* flood FIRST COUNT [PORT]: sends COUNT datagrams as fast as it can, each to an address and port of its own
 * in 198.18.0.0/15, or all to one PORT of 198.18.0.0. For a network namespace whose only route leads to
 * another of the test's. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BURST = 500 };

int main(int argc, char **argv) {
  if (argc != 3 && argc != 4) return 2;
  int sender = socket(AF_INET, SOCK_DGRAM, 0);
  static struct sockaddr_in targets[BURST];
  static struct mmsghdr messages[BURST];
  struct iovec payload = {"weir", 4};
  for (long next = atol(argv[1]), end = next + atol(argv[2]); next < end;) {
    for (long i = 0; i < BURST; i++) {
      targets[i] = (struct sockaddr_in){
          AF_INET, htons(1000 + ((next + i) >> 16)), {htonl(0xc6120000 + ((next + i) & 0xffff))}, {0}};
      if (argc == 4)
        targets[i] = (struct sockaddr_in){AF_INET, htons(atoi(argv[3])), {htonl(0xc6120000)}, {0}};
      messages[i].msg_hdr = (struct msghdr){&targets[i], sizeof *targets, &payload, 1, NULL, 0, 0};
    }
    int sent = sendmmsg(sender, messages, end - next < BURST ? end - next : BURST, 0);
    if (sent < 0) return perror("flood"), 1;
    next += sent;
  }
  return 0;
}
