// Builds DNS messages and TLS ClientHellos. Names are given in Latin-1, so that they can hold any byte.
import { parseAddress } from '../../model/address.js';
import { bytes, filler, u16, u32 } from './packets.js';

export const Type = { a: 1, cname: 5, txt: 16, aaaa: 28 };
const CLASS_IN = 1;
/** Where the question's name is, in every message. */
const POINTER_TO_QUESTION = [0xc0, 12];

/** With its length before it, in so many bytes. */
export const sized = (width, part) => bytes(u32(part.length).slice(-width), part);
const latin1 = (text) => Buffer.from(text, 'latin1');
const labels = (name) => bytes(...name.split('.').map((label) => sized(1, latin1(label))), [0]);

export const typeFor = (address) => (address.includes(':') ? Type.aaaa : Type.a);

/** `{ address }`, `{ alias }` or `{ text }`. With no `owner` it is the question's. */
function record({ owner, address, alias, text, ttl = 30 }) {
  const [type, data] = address
    ? [typeFor(address), parseAddress(address).subarray(address.includes(':') ? 0 : 12)]
    : alias
      ? [Type.cname, labels(alias)]
      : [Type.txt, sized(1, latin1(text))];
  return bytes(
    owner ? labels(owner) : POINTER_TO_QUESTION,
    u16(type),
    u16(CLASS_IN),
    u32(ttl),
    sized(2, data),
  );
}

/** A query, or with `answers` its answer. */
export function dns({
  id = 1,
  name,
  type = Type.a,
  answers,
  additional = [],
  flags = answers ? 0x8180 : 0x100,
}) {
  const counts = [1, answers?.length ?? 0, 0, additional.length].map(u16);
  const records = [...(answers ?? []), ...additional].map(record);
  return bytes(u16(id), u16(flags), ...counts, labels(name), u16(type), u16(CLASS_IN), ...records);
}

/** `before` and `after` are the sizes of extensions around the name. `recordSize` cuts it into several records. */
export function clientHello({ name, before = 0, after = 0, recordSize = 16_384 }) {
  const extension = (type, data) => bytes(u16(type), sized(2, data));
  const extensions = bytes(
    extension(0x0a0a, filler(before)),
    name === undefined ? [] : extension(0, sized(2, bytes([0], sized(2, latin1(name))))),
    extension(21, Buffer.alloc(after)),
  );
  const suitesAndMethods = bytes(sized(2, u16(0x1301)), sized(1, [0]));
  const body = bytes([3, 3], filler(32), sized(1, filler(32)), suitesAndMethods, sized(2, extensions));
  const message = bytes([1], sized(3, body));
  return bytes(...cut(message, recordSize).map((part) => bytes([22, 3, 1], sized(2, part))));
}

/** In pieces of that size. */
export function cut(whole, size) {
  return Array.from({ length: Math.ceil(whole.length / size) }, (_, n) =>
    whole.subarray(n * size, (n + 1) * size),
  );
}
