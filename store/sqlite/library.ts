import { createRequire } from 'node:module';
import type * as Library from '@photostructure/sqlite';
import { messageOf, UserError } from '../../model/errors.js';

const PACKAGE = '@photostructure/sqlite';

export type Connection = Library.DatabaseSyncInstance;

/** Not by `import`, which would fail before anybody could say why on a system that the package has no build for. */
export function sqliteLibrary(): typeof Library {
  try {
    return createRequire(import.meta.url)(PACKAGE) as typeof Library;
  } catch (error) {
    const cause = messageOf(error).split('\n')[0];
    throw new UserError(
      cause.startsWith('No native build')
        ? `the package ${PACKAGE} has no build for this system, so Weir has no SQLite here. Store with --clickhouse URL, and export in another format.`
        : `the package ${PACKAGE} did not load (${cause}). Install Weir again.`,
    );
  }
}
