import { messageOf, UserError } from '../../model/errors.js';
import type { FlowBatch } from '../../model/flow-batch.js';
import type { Log } from '../../model/log.js';
import type { Loss } from '../../model/loss.js';
import { formatCount } from '../../model/text.js';
import { DatabaseError, isDatabaseError } from '../../store/database.js';
import type { Database } from '../../store/database.js';
import { requireStore } from '../../store/schema.js';
import { Backlog } from './clickhouse-backlog.js';
import type { Sink } from './sink.js';

export interface ClickHouseSinkOptions {
  readonly log: Log;
  /** Encoded rows kept while ClickHouse is away or slow. Default 64 MiB. */
  readonly bufferBytes?: number;
  /** How long `close` waits with no insert getting through. `room` waits four times as long. Default 15. */
  readonly patienceSeconds?: number;
}

/** Under a tick, so that a live batch leaves at once, while those of a replay gather. */
const FLUSH_GAP_MS = 500;
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 5000;
const WARNING_GAP_MS = 60_000;

/** Stores batches in ClickHouse, each row once. */
export class ClickHouseSink implements Sink {
  readonly name = 'clickhouse';
  problem: string | undefined;
  private readonly log: Log;
  private readonly patienceMs: number;
  private readonly backlog: Backlog;
  /** Called after each insert that gets through. */
  private readonly waiters = new Set<() => void>();
  /** By the kind of problem, of which ClickHouse has a few hundred. */
  private readonly warnedAt = new Map<string, number>();
  private warned = false;
  private schemaSeen = false;
  private sending = false;
  private failures = 0;
  private flushedAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;
  private closing: Promise<void> | undefined;
  private closed = false;

  /** The sink closes the database. It never creates the schema, and waits for whoever does. */
  constructor(
    private readonly database: Database,
    { log, bufferBytes = 64 << 20, patienceSeconds = 15 }: ClickHouseSinkOptions,
  ) {
    this.log = log;
    this.patienceMs = patienceSeconds * 1000;
    this.backlog = new Backlog(bufferBytes);
    // With nothing to send yet, so that a wrong password shows on a quiet node too.
    this.sendIn(0);
  }

  write(batch: FlowBatch): void {
    // To the minute, the column takes next to no room.
    const storedAt = Math.floor(Date.now() / 60_000) * 60;
    if (this.backlog.add(batch, storedAt)) {
      this.problem ??= `ClickHouse at ${this.database.location} takes rows more slowly than they come. Give it more CPU or a faster disk.`;
      this.warn(
        'sink_full',
        `the ClickHouse buffer is full, and its oldest rows are discarded: ${this.problem}`,
      );
    }
    if (this.closed) this.backlog.abandon();
    else if (this.failures === 0) this.schedule();
  }

  async room(): Promise<void> {
    const hasRoom = () => this.backlog.bytes < this.backlog.maxBytes / 2;
    if (!hasRoom() && !(await this.waitFor(hasRoom, 4 * this.patienceMs))) {
      throw new UserError(`gave up storing rows: ${this.cause()}`);
    }
  }

  takeLosses(): Loss[] {
    return this.backlog.takeLosses();
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  private async finish(): Promise<void> {
    const isEmpty = () => this.backlog.bytes === 0;
    if (!isEmpty()) {
      this.failures = 0;
      if (!this.sending) this.sendIn(0);
      await this.waitFor(isEmpty, this.patienceMs);
    }
    this.closed = true;
    clearTimeout(this.timer);
    const rows = this.backlog.abandon();
    await this.database.close();
    if (rows > 0) throw new UserError(`${formatCount(rows)} rows were not stored: ${this.cause()}`);
  }

  private cause(): string {
    return this.problem ?? `ClickHouse at ${this.database.location} does not answer. Check its load.`;
  }

  /** Gives false once `patienceMs` have passed with no insert getting through. */
  private waitFor(condition: () => boolean, patienceMs: number): Promise<boolean> {
    return new Promise((resolve) => {
      const settle = (met: boolean) => {
        clearTimeout(timer);
        this.waiters.delete(check);
        resolve(met);
      };
      const timer = setTimeout(settle, patienceMs, false);
      const check = () => {
        if (condition()) settle(true);
        else timer.refresh();
      };
      this.waiters.add(check);
    });
  }

  private schedule(): void {
    if (this.sending || this.backlog.bytes === 0) return;
    if (this.backlog.next || this.closing) this.sendIn(0);
    else if (!this.timer) this.sendIn(this.flushedAt + FLUSH_GAP_MS - performance.now());
  }

  private sendIn(milliseconds: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => void this.send(), Math.max(0, milliseconds));
  }

  private async send(): Promise<void> {
    this.timer = undefined;
    this.sending = true;
    try {
      if (!this.schemaSeen) await requireStore(this.database);
      this.schemaSeen = true;
      await this.sendBacklog();
      this.recovered();
    } catch (error) {
      this.failed(error);
    }
    this.sending = false;
    if (this.closed) return;
    if (this.failures === 0) {
      this.schedule();
    } else {
      // With jitter, or every agent of a cluster would come back in the same instant.
      const pause = Math.min(FIRST_RETRY_MS * 2 ** (this.failures - 1), LONGEST_RETRY_MS);
      this.sendIn(pause * (0.5 + Math.random() / 2));
    }
  }

  private async sendBacklog(): Promise<void> {
    // Rows gather while full inserts wait, so that an outage or a replay makes few parts.
    if (!this.backlog.next && this.backlog.bytes > 0) {
      this.backlog.seal();
      this.flushedAt = performance.now();
    }
    for (let insert; (insert = this.backlog.next);) {
      await this.database.insert(insert);
      this.backlog.acknowledge();
      if (this.failures > 0) this.recovered();
      for (const waiter of this.waiters) waiter();
    }
  }

  private recovered(): void {
    if (this.warned) this.log.info(`ClickHouse at ${this.database.location} takes rows again`);
    this.warned = false;
    this.problem = undefined;
    this.failures = 0;
  }

  private failed(error: unknown): void {
    if (this.closed) return;
    const { location, name } = this.database;
    this.failures++;
    if (isDatabaseError(error, 'UNKNOWN_TABLE', 'UNKNOWN_DATABASE')) {
      this.schemaSeen = false;
      this.problem =
        `a table of database "${name}" is missing at ${location}. The operator creates the tables, as \`weir run\` ` +
        `does when it starts. ClickHouse said: ${error.message}`;
    } else if (isDatabaseError(error, 'UNREACHABLE', 'AUTHENTICATION_FAILED')) {
      this.problem = error.message;
    } else {
      this.problem = `ClickHouse at ${location} refused rows: ${messageOf(error)}`;
    }
    this.warn(
      error instanceof DatabaseError ? error.type : 'UNKNOWN',
      `rows wait in memory: ${this.problem}`,
    );
  }

  private warn(kind: string, message: string): void {
    const now = performance.now();
    if (now - (this.warnedAt.get(kind) ?? -Infinity) < WARNING_GAP_MS) return;
    this.warnedAt.set(kind, now);
    this.warned = true;
    this.log.warn(message);
  }
}
