/* decoder.h: turns a frame into the few facts that are counted. Only one thread may use a decoder. */
#ifndef WEIR_DECODER_H
#define WEIR_DECODER_H

#include <stdbool.h>
#include <stddef.h>

#include "sighting.h"

enum direction { DIRECTION_UNKNOWN, DIRECTION_RECEIVED, DIRECTION_TRANSMITTED };

struct frame {
  const uint8_t *data;
  uint32_t captured;  /* bytes at `data` */
  uint32_t length;    /* bytes before the snap length cut it */
  uint32_t link_type; /* a LINKTYPE_ number */
  uint32_t interface; /* an SLL2 header's own index replaces it, as that header's direction does the next */
  enum direction direction;
  uint32_t second, microsecond;
};

struct packet {
  struct sighting_key key;
  uint64_t fingerprint;
  uint32_t bytes;
  uint32_t tcp_sequence, tcp_payload;
  uint32_t microseconds; /* of the frame's time, modulo 2^32 */
  uint16_t id;           /* the IPv4 identification, or 0 */
  uint16_t transport_at; /* where in the frame the counted transport header is, or 0 */
  uint8_t sender;        /* enum side */
  uint8_t tcp_flags;
  uint8_t hints; /* HINT_FAR_IS_CLIENT, HINT_NEAR_IS_CLIENT or neither */
};

enum decoded { DECODED_IP, DECODED_NOT_IP, DECODED_MALFORMED };

typedef struct decoder decoder;

/* A raw decoder stops at the outermost IP header; any other looks inside tunnels. */
decoder *decoder_open(bool raw);
bool decoder_knows(uint32_t link_type);
/* Fills the whole packet when it returns DECODED_IP. */
enum decoded decoder_read(decoder *, const struct frame *, struct packet *);
/* Accepts NULL. */
void decoder_close(decoder *);

#endif
