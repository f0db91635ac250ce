import { type Addon, loadAddon } from './addon.js';

interface AllocatorAddon extends Addon {
  /** On Linux alone. */
  returnLargeBlocks?(): void;
}

/** From now on, a large buffer goes back to the system when it is freed. */
export function returnLargeBlocks(): void {
  (loadAddon() as AllocatorAddon).returnLargeBlocks?.();
}
