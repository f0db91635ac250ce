/* weir_module.h: all that a shared object needs to be a source of Weir's. It links against nothing.
 *
 *   cc -shared -fPIC -I THIS_FOLDER mine.c -o mine.so && weir run --source ./mine.so
 *
 * A module has a process to itself, and is called from one thread. */
#ifndef WEIR_MODULE_H
#define WEIR_MODULE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Nothing below changes without this number. Weir refuses a version that it does not know. */
#define WEIR_MODULE_VERSION 1

/* What two ends have sent each other since it was last reported. Flows with the same ends add up. */
struct weir_flow {
  uint8_t client_address[16], server_address[16]; /* network order; IPv4 as ::ffff:a.b.c.d */
  uint64_t client_bytes, server_bytes;            /* what that end sent, IP headers included */
  uint32_t client_packets, server_packets;
  uint16_t client_port, server_port; /* host order; read for TCP, UDP and SCTP */
  uint16_t connections;              /* TCP connections opened */
  uint8_t transport;                 /* the IANA protocol number */
  uint8_t roles_unknown;             /* 1 if "client" is merely one end: Weir then finds the roles */
};

/* Good only inside `collect`, on its thread. Pass it to its own functions. */
struct weir_report {
  /* Copies the flow. */
  void (*flow)(struct weir_report *, const struct weir_flow *);
  /* Packets that the module knows it has missed. */
  void (*lost)(struct weir_report *, uint32_t packets);
};

/* `open` and `collect` return NULL, or why they failed, in a text that outlasts the call. */
struct weir_module {
  uint32_t version; /* WEIR_MODULE_VERSION */
  /* Starts counting. May be NULL. */
  const char *(*open)(void);
  /* Reports the traffic since the last call. Called at each second's edge, and once more at the end. */
  const char *(*collect)(struct weir_report *);
  /* Not called after a failure. May be NULL. */
  void (*close)(void);
};

/* The module defines this. */
__attribute__((visibility("default"))) extern const struct weir_module weir_module;

#ifdef __cplusplus
}
#endif

#endif
