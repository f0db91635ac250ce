import { setFlagsFromString } from 'node:v8';

/**
 * For the two pods, whose heaps are mostly a long-lived inventory. Left alone, V8 lets garbage reach up to
 * three times the live heap before it collects. It reads this flag at each collection, so it can be set late.
 */
export function holdHeapDown(): void {
  setFlagsFromString('--heap-growing-percent=30');
}
