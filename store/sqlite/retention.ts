import type { StatementSyncInstance as Statement } from '@photostructure/sqlite';
import { DEFAULTS } from '../../model/defaults.js';
import { parseDuration } from '../../model/duration.js';
import { TABLE_NAMES, timeText } from './format.js';
import type { Connection } from './open.js';

/** Rows of one table in one transaction, so that no tick waits long behind it. */
const STEP_ROWS = 5000;
/** Free pages that are kept for new rows, and the most that one step gives back to the disk. */
const SPARE_PAGES = 1024;

/** Deletes the rows that have expired, a step at a time. */
export class Sweeper {
  private readonly steps: { any: Statement; remove: Statement }[];
  private readonly kept: Statement;
  private readonly freePages: Statement;

  /** With no `seconds`, the file keeps the retention that it has. */
  constructor(
    private readonly connection: Connection,
    seconds: number | undefined,
  ) {
    this.kept = connection.prepare("SELECT value FROM weir_settings WHERE name = 'retention_seconds'");
    if (seconds !== undefined && seconds !== this.seconds)
      connection.prepare("REPLACE INTO weir_settings VALUES ('retention_seconds', ?)").run(seconds);
    this.freePages = connection.prepare('PRAGMA freelist_count');
    this.steps = TABLE_NAMES.map((table) => {
      // The + keeps SQLite off the index on `time`, by which it would read all of an old capture at each step.
      const expired = `SELECT rowid FROM ${table} WHERE stored_at < $before AND +time < $before`;
      return {
        any: connection.prepare(`${expired} LIMIT 1`),
        remove: connection.prepare(`DELETE FROM ${table} WHERE rowid IN (${expired} LIMIT ${STEP_ROWS})`),
      };
    });
  }

  /** True if there is more to do. With nothing to do it takes no lock. */
  step(now: number): boolean {
    const cut = { $before: timeText(Math.max(0, now - this.seconds)) };
    let more = false;
    for (const { any, remove } of this.steps)
      if (any.all(cut).length > 0 && remove.run(cut).changes === STEP_ROWS) more = true;
    const [{ freelist_count: free }] = this.freePages.all() as { freelist_count: number }[];
    if (free <= 2 * SPARE_PAGES) return more;
    this.connection.exec(`PRAGMA incremental_vacuum(${SPARE_PAGES})`);
    // A file that was rebuilt without `auto_vacuum` gives nothing back.
    return more || (this.freePages.all() as { freelist_count: number }[])[0].freelist_count < free;
  }

  private get seconds(): number {
    const rows = this.kept.all() as { value: number }[];
    return rows.at(0)?.value ?? parseDuration(DEFAULTS.retention.raw);
  }
}
