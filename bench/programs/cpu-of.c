/* cpu-of: for each line of process ids in its input, prints the nanoseconds of CPU that each has used. /proc
 * rounds these to 10 ms, or leaves out the threads that have ended. */
#include <stdio.h>
#include <time.h>

int main(void) {
  int pid;
  char after;
  while (scanf("%d%c", &pid, &after) == 2) {
    clockid_t clock;
    struct timespec used;
    if (clock_getcpuclockid(pid, &clock) || clock_gettime(clock, &used))
      return fprintf(stderr, "process %d has ended\n", pid), 1;
    printf("%lld%c", used.tv_sec * 1000000000LL + used.tv_nsec, after);
    if (after == '\n') fflush(stdout);
  }
  return 0;
}
