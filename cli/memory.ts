// The heaps of the two pods are mostly a long-lived inventory. Left alone, V8 lets garbage reach up to three
// times the live heap before it collects. It reads these flags each time, so they can be set late. None is a limit.
import { setFlagsFromString } from 'node:v8';
import { returnLargeBlocks } from '../native/allocator.js';

export function holdOperatorMemoryDown(): void {
  setFlagsFromString('--heap-growing-percent=15');
}

export function holdAgentMemoryDown(): void {
  setFlagsFromString('--heap-growing-percent=15');
  // Reading a snapshot would grow the young generation to its most, 32 MB or more.
  setFlagsFromString('--semi-space-growth-factor=1');
  returnLargeBlocks();
}
