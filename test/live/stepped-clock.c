/* Preloaded, it moves one process's wall clock by the milliseconds in the file WEIR_TEST_CLOCK, which may
 * change at any time. Packet timestamps move with it, as they do when the kernel's clock is set. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pcap.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static volatile int64_t *offset_ms;

__attribute__((constructor)) static void map_offset(void) {
  offset_ms =
      mmap(NULL, sizeof *offset_ms, PROT_READ, MAP_SHARED, open(getenv("WEIR_TEST_CLOCK"), O_RDONLY), 0);
}

static struct timeval moved(struct timeval time) {
  int64_t micro = time.tv_sec * 1000000 + time.tv_usec + (offset_ms ? *offset_ms * 1000 : 0);
  return (struct timeval){micro / 1000000, micro % 1000000};
}

int gettimeofday(struct timeval *time, void *zone) {
  int result = (int)syscall(SYS_gettimeofday, time, zone);
  *time = moved(*time);
  return result;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
  if (clock != CLOCK_REALTIME) return (int)syscall(SYS_clock_gettime, clock, time);
  struct timeval now;
  gettimeofday(&now, NULL);
  *time = (struct timespec){now.tv_sec, now.tv_usec * 1000};
  return 0;
}

struct reader {
  pcap_handler handler;
  u_char *arg;
};

static void restamp(u_char *arg, const struct pcap_pkthdr *header, const u_char *data) {
  struct reader *reader = (struct reader *)arg;
  struct pcap_pkthdr copy = {moved(header->ts), header->caplen, header->len};
  reader->handler(reader->arg, &copy, data);
}

int pcap_dispatch(pcap_t *ring, int count, pcap_handler handler, u_char *arg) {
  __typeof__(pcap_dispatch) *real = dlsym(RTLD_NEXT, "pcap_dispatch");
  return real(ring, count, restamp, (u_char *)&(struct reader){handler, arg});
}
