/** Several values to a key. A key goes with its last value. Most keys have one, which is kept without a Set. */
export class SetMap<Key, Value extends object | string> {
  readonly #single = new Map<Key, Value>();
  readonly #several = new Map<Key, Set<Value>>();

  get(key: Key): Iterable<Value> {
    const single = this.#single.get(key);
    return single === undefined ? (this.#several.get(key) ?? []) : [single];
  }

  add(key: Key, value: Value): void {
    if (this.#several.get(key)?.add(value)) return;
    const single = this.#single.get(key);
    if (single === undefined) {
      this.#single.set(key, value);
    } else {
      this.#single.delete(key);
      this.#several.set(key, new Set([single, value]));
    }
  }

  delete(key: Key, value: Value): void {
    if (this.#single.get(key) === value) this.#single.delete(key);
    const several = this.#several.get(key);
    if (several?.delete(value) && several.size === 0) this.#several.delete(key);
  }
}
