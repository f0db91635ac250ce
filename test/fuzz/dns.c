/* dns.c: the input is one DNS message. */
#include "../../native/names/dns.h"

#include "../../native/core/ip_header.h"
#include "target.h"

static bool read_first(const uint8_t *input, size_t size, struct dns_message *message) {
  uint8_t *copy = exact_copy(input, size);
  bool is_read = dns_read(copy, (uint32_t)size, message);
  free(copy);
  return is_read;
}

static bool is_in(const uint8_t *input, size_t size, const struct dns_address *given) {
  const uint8_t *bytes = (const uint8_t *)given->address;
  bool is_mapped = given->address[0] == 0 && given->address[1] == ip_mapped(bytes + 12);
  return is_mapped ? memmem(input, size, bytes + 12, 4) : memmem(input, size, bytes, 16);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
  static struct dns_message whole, part;
  if (!read_first(input, size, &whole)) return 0;
  CHECK(is_sound(&whole.name) && whole.count <= DNS_MAX_RECORDS && whole.count <= big16(input + 6));
  CHECK(whole.is_answer || whole.count == 0);
  for (uint32_t i = 0; i < whole.count; i++)
    CHECK(is_in(input, size, &whole.addresses[i]) && whole.addresses[i].ttl <= INT32_MAX);

  /* Cut anywhere, it has the same question, and either the same addresses or says that it is cut. */
  uint64_t chance = name_hash(&whole.name) + size;
  if (!read_first(input, random_below(&chance, (uint32_t)size), &part)) return 0;
  CHECK(part.id == whole.id && part.type == whole.type && is_same(&part.name, &whole.name));
  if (part.is_cut) return 0;
  CHECK(!whole.is_cut && part.count == whole.count);
  for (uint32_t i = 0; i < whole.count; i++)
    CHECK(memcmp(part.addresses[i].address, whole.addresses[i].address, 16) == 0);
  return 0;
}
