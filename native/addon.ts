import { createRequire } from 'node:module';
import { messageOf, UserError } from '../model/errors.js';

/** A C object. `Kind` only keeps one sort of handle from being passed for another. */
export interface Handle<Kind extends string> {
  readonly kind?: Kind;
}

export interface NativeTick {
  readonly time: number;
  readonly records: ArrayBuffer;
}

/** What every binding shares. Each file beside this one declares the functions that it calls. */
export interface Addon {
  /** Throws while a promise from the same handle is pending. */
  close(handle: Handle<string>): void;
}

export function loadAddon(): Addon {
  try {
    return createRequire(import.meta.url)('#addon') as Addon;
  } catch (error) {
    const cause = messageOf(error).split('\n')[0];
    throw new UserError(`cannot load the C core: ${cause}. Run \`npm run setup\` in Weir's folder.`);
  }
}
