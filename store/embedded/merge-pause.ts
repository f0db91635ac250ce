/** ClickHouse delays inserts from 1,000 parts. */
const MAX_PARTS = 150;
/** Longer than a replay takes to make its next block. */
const LINGER_MS = 3000;

/**
 * Keeps a table from merging while large blocks come one after another. Merges would take more CPU than the blocks
 * do, to join parts that are large already. The pause is not stored, so it never outlasts the engine.
 */
export class MergePause {
  private loads = 0;
  private timer: NodeJS.Timeout | undefined;

  /** `run` gives the result of a statement as text. `table` is quoted, and `isTable` picks it in `system.parts`. */
  constructor(
    private readonly run: (sql: string) => string,
    private readonly table: string,
    private readonly isTable: string,
  ) {}

  async during(load: () => Promise<void>): Promise<void> {
    clearTimeout(this.timer);
    this.loads++;
    try {
      const parts = Number(this.run(`SELECT count() FROM system.parts WHERE active AND ${this.isTable}`));
      this.run(`SYSTEM ${parts < MAX_PARTS ? 'STOP' : 'START'} MERGES ${this.table}`);
      await load();
    } finally {
      if (--this.loads === 0) this.timer = setTimeout(() => this.end(), LINGER_MS).unref();
    }
  }

  private end(): void {
    try {
      this.run(`SYSTEM START MERGES ${this.table}`);
    } catch {
      this.timer?.refresh(); // out of memory, most likely
    }
  }
}
