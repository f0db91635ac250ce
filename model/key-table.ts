const FIRST_CAPACITY = 256;
/** A `maxLoad` for large tables that are seldom searched. */
export const DENSE = 0.75;

/**
 * A hash table from keys of a fixed number of 32-bit words to small slot numbers, with no object per key.
 * Callers keep their values beside the keys, or in arrays by slot. A key keeps its slot until it is deleted, and a freed slot
 * is given out again.
 */
export class KeyTable {
  size = 0;
  /** One more than the highest slot given out so far. */
  end = 0;
  /** The key of slot `s` starts at `s * stride`, and the caller's own words follow it. Replaced when the table grows. */
  keys: Int32Array;
  /** Pairs of a hash and a slot plus one, probed linearly and at most `maxLoad` full. */
  private index: Int32Array;
  /** Keeps the compiler from dropping the reads of `prefetch`. */
  prefetched = 0;
  private readonly free: number[] = [];
  /** Keys come from the network, so nobody may know which ones collide. */
  private readonly seed = (Math.random() * 2 ** 32) | 0;

  constructor(
    readonly words: number,
    readonly maxSize: number,
    readonly stride = words,
    private readonly maxLoad = 0.5,
  ) {
    this.keys = new Int32Array(FIRST_CAPACITY * stride);
    this.index = new Int32Array(FIRST_CAPACITY * 4);
  }

  /** The slot of the key that starts at `key[at]`, or -1. */
  find(key: Int32Array, at = 0): number {
    return this.index[this.probe(key, at, this.hash(key, at)) + 1] - 1;
  }

  /** As `find`, but adds a missing key, which shows in `size`. Gives -1 only when the table is full. */
  add(key: Int32Array, at = 0, hash = this.hash(key, at)): number {
    let cell = this.probe(key, at, hash);
    if (this.index[cell + 1] !== 0) return this.index[cell + 1] - 1;
    if (this.size >= this.maxSize) return -1;
    const { words, stride } = this;
    if (this.size * stride === this.keys.length) this.growKeys(2 * this.keys.length);
    if (2 * this.size >= this.index.length * this.maxLoad) {
      this.growIndex(2 * this.index.length);
      cell = this.probe(key, at, hash);
    }
    const slot = this.free.pop() ?? this.end++;
    for (let i = 0; i < words; i++) this.keys[slot * stride + i] = key[at + i];
    this.index[cell] = hash;
    this.index[cell + 1] = slot + 1;
    this.size++;
    return slot;
  }

  /** Grows at once to hold that many keys, which is cheaper than step by step. It may replace `keys`. */
  reserve(size: number): void {
    let [keys, index] = [this.keys.length, this.index.length];
    while (size * this.stride > keys) keys *= 2;
    while (2 * size > index * this.maxLoad) index *= 2;
    if (keys > this.keys.length) this.growKeys(keys);
    if (index > this.index.length) this.growIndex(index);
  }

  /** The slot must be in use. */
  delete(slot: number): void {
    const { index, keys, stride } = this;
    const mask = index.length - 1;
    let hole = this.probe(keys, slot * stride, this.hash(keys, slot * stride));
    // Each later entry of the run moves into the hole, unless that would put it before its own home.
    for (let cell = (hole + 2) & mask; index[cell + 1] !== 0; cell = (cell + 2) & mask) {
      if (((cell - (index[cell] << 1)) & mask) < ((cell - hole) & mask)) continue;
      index[hole] = index[cell];
      index[hole + 1] = index[cell + 1];
      hole = cell;
    }
    index[hole + 1] = 0;
    this.free.push(slot);
    this.size--;
  }

  clear(): void {
    this.index.fill(0);
    this.size = this.end = this.free.length = 0;
  }

  /**
   * Reads into the cache what `add` will need for these hashes. These loops have no branch to mispredict, so
   * the processor waits for all their cache misses at once, where `add` would wait for each in turn.
   */
  prefetch(hashes: Int32Array, count: number): void {
    const { index, keys, stride } = this;
    const mask = index.length - 1;
    let read = 0;
    for (let i = 0; i < count; i++) read ^= index[(hashes[i] << 1) & mask];
    for (let i = 0; i < count; i++) {
      const cell = (hashes[i] << 1) & mask;
      // Most keys are in their own cell or the next.
      const entry = index[(cell + 1 + 2 * Number(index[cell] !== hashes[i])) & mask];
      const at = (entry - Number(entry !== 0)) * stride;
      read ^= keys[at] ^ keys[at + (stride >> 1)] ^ keys[at + stride - 1];
    }
    this.prefetched = read & 1;
  }

  hash(key: Int32Array, at: number): number {
    let hash = this.seed;
    for (let i = at, end = at + this.words; i < end; i++) {
      hash = Math.imul(hash ^ key[i], 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    hash = Math.imul(hash, 0x85ebca6b);
    return hash ^ (hash >>> 16);
  }

  /** The cell that holds the key, or the empty one where it would go. */
  private probe(key: Int32Array, at: number, hash: number): number {
    const { index, keys, words } = this;
    const mask = index.length - 1;
    for (let cell = (hash << 1) & mask; ; cell = (cell + 2) & mask) {
      const entry = index[cell + 1];
      if (entry === 0) return cell;
      if (index[cell] !== hash) continue;
      const stored = (entry - 1) * this.stride;
      let i = 0;
      while (i < words && keys[stored + i] === key[at + i]) i++;
      if (i === words) return cell;
    }
  }

  private growIndex(length: number): void {
    const old = this.index;
    const index = new Int32Array(length).fill(0); // or each page faults twice: read, then written
    const mask = index.length - 1;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let cell = (old[from] << 1) & mask;
      while (index[cell + 1] !== 0) cell = (cell + 2) & mask;
      index[cell] = old[from];
      index[cell + 1] = old[from + 1];
    }
    this.index = index;
  }

  private growKeys(length: number): void {
    const keys = new Int32Array(length);
    keys.set(this.keys);
    this.keys = keys;
  }
}
