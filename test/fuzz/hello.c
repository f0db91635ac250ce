/* hello.c: the input is the start of a TLS stream. */
#include "../../native/names/hello.h"

#include "../../native/names/wanted.h"
#include "target.h"

static enum hello read_first(const uint8_t *input, size_t size, struct name *name) {
  uint8_t *copy = exact_copy(input, size);
  enum hello hello = hello_read(copy, (uint32_t)size, name);
  CHECK(hello_reach_of((struct span){copy, (uint32_t)size, (uint32_t)size}) <= NAME_MESSAGE_BYTES);
  free(copy);
  CHECK(hello != HELLO_NAMED || is_sound(name));
  return hello;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
  struct name name, early_name;
  enum hello whole = read_first(input, size, &name);
  /* However little has come, it waits for more or says what it will say of the whole. */
  uint64_t chance = size;
  for (size_t part = size; part > 0;) {
    part = random_below(&chance, (uint32_t)part);
    enum hello early = read_first(input, part, &early_name);
    CHECK(early == HELLO_UNFINISHED || early == whole);
    CHECK(early != HELLO_NAMED || is_same(&name, &early_name));
  }
  return 0;
}
