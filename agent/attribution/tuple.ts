/** Two addresses, their ports, and the protocol. The ends, 0 and 1, are sorted, so both directions are one key. */
export const TUPLE_WORDS = 10;
export const PORTS_AT = 8;
export const PROTOCOL_AT = 9;

/** Takes the addresses from `words`. Gives the end that the first of them became. */
export function writeTuple(
  tuple: Int32Array,
  words: Int32Array,
  firstAt: number,
  firstPort: number,
  secondAt: number,
  secondPort: number,
  protocol: number,
): number {
  let i = 3;
  while (i > 0 && words[firstAt + i] === words[secondAt + i]) i--;
  const order = words[firstAt + i] - words[secondAt + i] || firstPort - secondPort;
  const end = order > 0 ? 1 : 0;
  for (i = 0; i < 4; i++) {
    tuple[4 * end + i] = words[firstAt + i];
    tuple[4 - 4 * end + i] = words[secondAt + i];
  }
  tuple[PORTS_AT] = end === 0 ? firstPort | (secondPort << 16) : secondPort | (firstPort << 16);
  tuple[PROTOCOL_AT] = protocol;
  return end;
}

export function sameAddress(a: Int32Array, aAt: number, b: Int32Array, bAt: number): boolean {
  return a[aAt + 3] === b[bAt + 3] && a[aAt + 2] === b[bAt + 2] && a[aAt + 1] === b[bAt + 1] && a[aAt] === b[bAt];
}

export function copyAddress(to: Int32Array, toAt: number, from: Int32Array, fromAt: number): void {
  for (let i = 0; i < 4; i++) to[toAt + i] = from[fromAt + i];
}

/** The same array if it is long enough, else a longer copy. */
export function grown(array: Int32Array, length: number): Int32Array {
  if (length <= array.length) return array;
  const longer = new Int32Array(Math.max(length, 2 * array.length));
  longer.set(array);
  return longer;
}
