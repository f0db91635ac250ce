// Builds packets and capture files. Each layer takes its payload last. Checksums are left 0.
import { parseAddress } from '../../model/address.js';

export const Link = { null: 0, ethernet: 1, raw: 101, loop: 108, sll: 113, ipv4: 228, ipv6: 229, sll2: 276 };
export const Ether = {
  ipv4: 0x0800,
  arp: 0x0806,
  bridged: 0x6558,
  ipv6: 0x86dd,
  mpls: 0x8847,
  pppoe: 0x8864,
};
export const Flags = { fin: 1, syn: 2, rst: 4, ack: 16 };
/** The packet types of a cooked header. */
export const Way = { host: 0, otherHost: 3, outgoing: 4 };

/** 2026-01-01T00:00:00Z, the time of a frame that names none. */
export const START = 1_767_225_600;

export const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const u16 = (value) => [(value >> 8) & 255, value & 255];
export const u32 = (value) => [...u16(value >>> 16), ...u16(value)];
export const filler = (size) => Buffer.alloc(size, 0x78);

export const etherTypeOf = (ip) => (ip[0] >> 4 === 6 ? Ether.ipv6 : Ether.ipv4);
const mac = (last) => [2, 0, 0, 0, 0, last];

export function tcp({ from, to, seq = 1, ack = 1, flags = Flags.ack }, payload = []) {
  return bytes(u16(from), u16(to), u32(seq), u32(ack), [0x50, flags], u16(512), u32(0), payload);
}

export function udp({ from, to }, payload = []) {
  return bytes(u16(from), u16(to), u16(8 + payload.length), u16(0), payload);
}

export function sctp({ from, to }) {
  return bytes(u16(from), u16(to), u32(1), u32(0), [11, 0], u16(4));
}

export function icmp({ type, id = 0, sequence = 1 }, payload = filler(16)) {
  return bytes([type, 0], u16(0), u16(id), u16(sequence), payload);
}

/** `offset` is a fragment's, in bytes. `length` overrides the length field. */
export function ipv4(
  { from, to, protocol, id = 0, ttl = 64, offset = 0, more = false, options = [], length },
  payload,
) {
  const size = 20 + options.length;
  const fragment = (more ? 0x2000 : 0) | (offset / 8);
  const [source, destination] = [from, to].map((address) => parseAddress(address).subarray(12));
  const start = bytes([0x40 | (size / 4), 0], u16(length ?? size + payload.length), u16(id), u16(fragment));
  return bytes(start, [ttl, protocol], u16(0), source, destination, options, payload);
}

/** `id` is the flow label. */
export function ipv6({ from, to, protocol, id = 0, ttl = 64, length }, payload) {
  const start = bytes(u32(0x60000000 | id), u16(length ?? payload.length), [protocol, ttl]);
  return bytes(start, parseAddress(from), parseAddress(to), payload);
}

/** Of the addresses' family. */
export const ip = (fields, payload) => (fields.from.includes(':') ? ipv6 : ipv4)(fields, payload);

/** A hop-by-hop, routing or destination header, all padding. */
export function extension(next, size, payload) {
  return bytes([next, size / 8 - 1], Buffer.alloc(size - 2), payload);
}

/** Cuts a transport message into IP packets that carry `size` bytes of it, a multiple of 8. */
export function fragments(fields, message, size) {
  return Array.from({ length: Math.ceil(message.length / size) }, (_, n) => {
    const [offset, more] = [n * size, (n + 1) * size < message.length];
    const piece = message.subarray(offset, offset + size);
    if (!fields.from.includes(':')) return ipv4({ ...fields, offset, more }, piece);
    const header = bytes([fields.protocol, 0], u16(offset | Number(more)), u32(fields.id));
    return ipv6({ ...fields, id: 0, protocol: 44 }, bytes(header, piece));
  });
}

export const arp = () => bytes([0, 1, 8, 0, 6, 4, 0, 1], mac(1), [10, 0, 0, 1], mac(0), [10, 0, 0, 2]);

export function ethernet(payload, type = etherTypeOf(payload)) {
  return bytes(mac(2), mac(1), u16(type), payload);
}

/** What follows an EtherType that announces a tag. */
export const vlan = (payload, type = etherTypeOf(payload)) => bytes(u16(7), u16(type), payload);
export const snap = (packet) => bytes([0xaa, 0xaa, 3, 0, 0, 0], u16(etherTypeOf(packet)), packet);

export function mpls(labels, payload) {
  return bytes(
    ...labels.map((label, n) => u32((label << 12) | (n === labels.length - 1 ? 0x140 : 0x40))),
    payload,
  );
}

export function pppoe(packet) {
  return bytes([0x11, 0], u16(9), u16(packet.length + 2), u16(packet[0] >> 4 === 6 ? 0x57 : 0x21), packet);
}

/** `sender` is the last byte of the source's link address. */
export function sll({ way = Way.host, sender = 1 }, payload, type = etherTypeOf(payload)) {
  return bytes(u16(way), u16(1), u16(6), mac(sender), u16(0), u16(type), payload);
}

export function sll2({ way = Way.host, index = 1 }, payload, type = etherTypeOf(payload)) {
  return bytes(u16(type), u16(0), u32(index), u16(1), [way, 6], mac(1), u16(0), payload);
}

export const vxlan = (frame, port = 4789) =>
  udp({ from: 50000, to: port }, bytes(u32(0x08000000), u32(256), frame));

export function geneve(payload, { type = Ether.bridged, options = [] } = {}) {
  return udp(
    { from: 50000, to: 6081 },
    bytes([options.length / 4, 0], u16(type), u32(256), options, payload),
  );
}

export function gre(
  payload,
  { type = etherTypeOf(payload), checksum = false, key = false, sequence = false } = {},
) {
  const flags = (checksum ? 0x8000 : 0) | (key ? 0x2000 : 0) | (sequence ? 0x1000 : 0);
  return bytes(u16(flags), u16(type), Buffer.alloc(4 * (checksum + key + sequence)), payload);
}

function byteOrder(bigEndian) {
  const ordered = (field) => (bigEndian ? field : field.reverse());
  const long = (value) => {
    const field = Buffer.alloc(8);
    field.writeBigUInt64BE(BigInt.asUintN(64, BigInt(value)));
    return ordered(field);
  };
  return { short: (value) => ordered(u16(value)), word: (value) => ordered(u32(value)), long };
}

/** A frame is its bytes, or `{ data, second, micros }`. */
const described = (frame) => ({
  second: START,
  micros: 0,
  ...(Buffer.isBuffer(frame) ? { data: frame } : frame),
});

export function pcap(
  frames,
  { link = Link.ethernet, bigEndian = false, nano = false, snapLength = 262144 } = {},
) {
  const { short, word } = byteOrder(bigEndian);
  const header = bytes(
    word(nano ? 0xa1b23c4d : 0xa1b2c3d4),
    short(2),
    short(4),
    ...[0, 0, snapLength, link].map(word),
  );
  const records = frames.map(described).map(({ data, second, micros }) => {
    const kept = data.subarray(0, snapLength);
    return bytes(...[second, micros * (nano ? 1000 : 1), kept.length, data.length].map(word), kept);
  });
  return Buffer.concat([header, ...records]);
}

/** The blocks of a pcapng file in one byte order. Join them with `bytes`. */
export function pcapng({ bigEndian = false } = {}) {
  const { short, word, long } = byteOrder(bigEndian);
  const pad = (data) => bytes(data, Buffer.alloc(-data.length & 3));
  const option = (code, value) => bytes(short(code), short(value.length), pad(value));
  const block = (type, ...parts) => {
    const body = pad(bytes(...parts));
    return bytes(word(type), word(body.length + 12), body, word(body.length + 12));
  };
  const stamped = ({ data, second, micros, units = BigInt(second) * 1_000_000n + BigInt(micros) }) =>
    bytes(
      ...[Number(units >> 32n), Number(units & 0xffffffffn), data.length, data.length].map(word),
      pad(data),
    );
  return {
    block,
    section: () => block(0x0a0d0d0a, word(0x1a2b3c4d), short(1), short(0), long(-1)),
    interface: ({ link = Link.ethernet, name, resolution, offset, snapLength = 0 } = {}) =>
      block(
        1,
        bytes(short(link), short(0), word(snapLength)),
        name === undefined ? [] : option(2, Buffer.from(name)),
        resolution === undefined ? [] : option(9, [resolution]),
        offset === undefined ? [] : option(14, long(offset)),
      ),
    /** The frame may give its time as `units` of the interface's resolution, and a `direction`: 'in' or 'out'. */
    packet(index, frame) {
      const flags = { in: 1, out: 2 }[frame.direction];
      const options = flags ? bytes(option(1, Buffer.from('note')), option(2, word(flags)), word(0)) : [];
      return block(6, word(index), stamped(described(frame)), options);
    },
    oldPacket: (index, frame) => block(2, short(index), short(0), stamped(described(frame))),
    simplePacket: (data, snapLength) => block(3, word(data.length), data.subarray(0, snapLength)),
  };
}
