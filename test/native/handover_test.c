#include <pthread.h>

#include "../../native/file/handover.h"
#include "check.h"

struct work {
  size_t slots[HANDOVER_SLOTS], done, elsewhere;
  pthread_t caller;
  uint64_t seed;
};

/* So that now one thread waits, and now the other. */
static void dawdle(uint64_t *seed) {
  if (random_below(seed, 64) == 0)
    for (volatile int i = 0; i < 20000; i++) continue;
}

static void take(size_t slot, void *arg) {
  struct work *work = arg;
  dawdle(&work->seed);
  CHECK(work->slots[slot] == work->done++);
  work->elsewhere += !pthread_equal(pthread_self(), work->caller);
}

static void every_slot_is_worked_on_once_and_in_order(void) {
  struct work work = {.caller = pthread_self(), .seed = 1};
  handover *ring = handover_open(take, &work);
  uint64_t seed = 2;
  size_t passed = 0;
  for (size_t count = 0; count < 10 * HANDOVER_SLOTS; count++) {
    for (size_t i = 0; i < count; i++) {
      dawdle(&seed);
      work.slots[handover_reserve(ring)] = passed++;
      handover_pass(ring);
    }
    handover_settle(ring);
    CHECK(work.done == passed);
  }
  CHECK(work.elsewhere > passed / 2);
  handover_close(ring);
}

int main(void) { RUN(every_slot_is_worked_on_once_and_in_order); }
