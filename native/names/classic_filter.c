#include "classic_filter.h"

#include <pcap/pcap.h>

#include "../core/ip_header.h"
#include "wanted.h"

/* Where a jump goes. NEXT is the following instruction. */
enum label { NEXT, IPV6, TRANSPORT, PORTS, WHOLE, HEADERS, LABELS };
/* A scratch word. */
enum { PROTOCOL };
enum { IPV4_HEADER = 20, IPV6_HEADER = 40, FRAGMENT_HEADER = 8, UDP_HEADER = 8, TCP_HEADER = 20 };

struct program {
  struct classic_instruction *instructions;
  uint16_t count;
  uint16_t labels[LABELS];
};

static void op(struct program *program, uint16_t code, uint32_t k) {
  program->instructions[program->count++] = (struct classic_instruction){.code = code, .k = k};
}

static void jump(struct program *program, uint16_t test, uint32_t k, enum label yes, enum label no) {
  program->instructions[program->count++] = (struct classic_instruction){BPF_JMP | test, yes, no, k};
}

static void mark(struct program *program, enum label label) { program->labels[label] = program->count; }

/* A load past the packet's end would discard the packet, uncounted. So this comes before each. */
static void need_from_x(struct program *program, uint32_t bytes) {
  op(program, BPF_LD | BPF_LEN, 0);
  jump(program, BPF_JGE | BPF_X, 0, NEXT, HEADERS);
  op(program, BPF_ALU | BPF_SUB | BPF_X, 0);
  jump(program, BPF_JGE, bytes, NEXT, HEADERS);
}

/* Goes on with the protocol stored, and X the size of the IP headers. */
static void write_ip(struct program *program, uint32_t at) {
  op(program, BPF_LD | BPF_LEN, 0);
  jump(program, BPF_JGE, at + IPV4_HEADER + UDP_HEADER, NEXT, HEADERS);
  op(program, BPF_LD | BPF_B | BPF_ABS, at);
  op(program, BPF_ALU | BPF_RSH, 4);
  jump(program, BPF_JEQ, 4, NEXT, IPV6);
  op(program, BPF_LD | BPF_H | BPF_ABS, at + 6);
  jump(program, BPF_JSET, 0x1fff, HEADERS, NEXT);
  op(program, BPF_LDX | BPF_B | BPF_MSH, at);
  op(program, BPF_LD | BPF_B | BPF_ABS, at + 9);
  jump(program, BPF_JEQ, 0, TRANSPORT, TRANSPORT);

  mark(program, IPV6);
  jump(program, BPF_JEQ, 6, NEXT, HEADERS);
  op(program, BPF_LDX | BPF_IMM, IPV6_HEADER);
  op(program, BPF_LD | BPF_B | BPF_ABS, at + 6);
  jump(program, BPF_JEQ, PROTOCOL_FRAGMENT, NEXT, TRANSPORT);
  need_from_x(program, at + FRAGMENT_HEADER);
  op(program, BPF_LD | BPF_H | BPF_IND, at + 2);
  jump(program, BPF_JSET, 0xfff8, HEADERS, NEXT);
  op(program, BPF_LD | BPF_B | BPF_IND, at);
  op(program, BPF_LDX | BPF_IMM, IPV6_HEADER + FRAGMENT_HEADER);

  mark(program, TRANSPORT);
  op(program, BPF_ST, PROTOCOL);
  jump(program, BPF_JEQ, PROTOCOL_UDP, PORTS, NEXT);
  jump(program, BPF_JEQ, PROTOCOL_TCP, NEXT, HEADERS);
  mark(program, PORTS);
  need_from_x(program, at + TCP_HEADER);
}

static void write_hello(struct program *program, uint32_t at) {
  op(program, BPF_LD | BPF_MEM, PROTOCOL);
  jump(program, BPF_JEQ, PROTOCOL_TCP, NEXT, HEADERS);
  op(program, BPF_LD | BPF_B | BPF_IND, at + 12);
  op(program, BPF_ALU | BPF_AND, 0xf0);
  op(program, BPF_ALU | BPF_RSH, 2);
  op(program, BPF_ALU | BPF_ADD | BPF_X, 0);
  op(program, BPF_MISC | BPF_TAX, 0);
  need_from_x(program, at + HELLO_START_BYTES);
  op(program, BPF_LD | BPF_H | BPF_IND, at);
  jump(program, BPF_JEQ, TLS_HANDSHAKE << 8 | 3, NEXT, HEADERS);
  op(program, BPF_LD | BPF_B | BPF_IND, at + TLS_RECORD_HEADER);
  jump(program, BPF_JEQ, TLS_CLIENT_HELLO, WHOLE, HEADERS);
}

static uint8_t distance(const struct program *program, uint16_t from, uint8_t label) {
  return label == NEXT ? 0 : (uint8_t)(program->labels[label] - from - 1);
}

uint16_t classic_filter_write(struct classic_instruction instructions[CLASSIC_MAX_INSTRUCTIONS],
                              uint32_t switches, uint32_t ip_at, uint32_t header_bytes) {
  struct program program = {.instructions = instructions};
  if (switches) write_ip(&program, ip_at);
  for (uint32_t port_at = 0; switches & NAMES_DNS && port_at <= 2; port_at += 2) {
    op(&program, BPF_LD | BPF_H | BPF_IND, ip_at + port_at);
    jump(&program, BPF_JEQ, PORT_DNS, WHOLE, NEXT);
  }
  if (switches & NAMES_TLS) write_hello(&program, ip_at);
  mark(&program, HEADERS);
  op(&program, BPF_RET | BPF_K, header_bytes);
  mark(&program, WHOLE);
  if (switches) op(&program, BPF_RET | BPF_K, NAME_PACKET_BYTES);
  for (uint16_t i = 0; i < program.count; i++) {
    instructions[i].if_true = distance(&program, i, instructions[i].if_true);
    instructions[i].if_false = distance(&program, i, instructions[i].if_false);
  }
  return program.count;
}
