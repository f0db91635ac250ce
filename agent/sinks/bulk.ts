import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../model/errors.js';
import { type FlowBatch, FlowRows } from '../../model/flow-batch.js';
import type { Log } from '../../model/log.js';
import type { Loss } from '../../model/loss.js';
import { formatCount } from '../../model/text.js';
import type { EmbeddedDatabase } from '../../store/embedded/client.js';
import type { Entry } from '../spool/entry.js';
import { FlowBlock } from './bulk-block.js';
import { storedAtNow } from './clickhouse-courier.js';
import { retryDelay } from './clickhouse-pace.js';
import { parcelOf } from './clickhouse-parcel.js';
import { RowEncoder } from './clickhouse-rows.js';
import { Trouble } from './clickhouse-trouble.js';
import type { Sink } from './sink.js';
import { Waiters } from './waiters.js';

export interface BulkSinkOptions {
  readonly log: Log;
  /** The most rows of `flows` in one insert. Default 262,144. */
  readonly blockRows?: number;
  /** How long `close` waits with no insert getting through. `room` waits four times as long. Default 15. */
  readonly patienceSeconds?: number;
}

/** One insert works mostly on one core. */
const AT_ONCE = 2;
/** How long rows from a slow pipe wait for others. */
const GATHER_MS = 500;
/** Rows for the other tables, and batches, that go with one block. */
const MAX_OTHERS = 32_768;
const NO_FLOWS = new FlowRows(0);

/** What is stored under one token. */
interface Shipment {
  readonly flows: FlowBlock;
  /** The rows of the other tables. */
  readonly entries: Entry[];
  others: number;
}

/**
 * Stores a replay in the embedded store, in large blocks of columns, which cost ClickHouse half of what rows
 * do. It sheds nothing: the replay waits for `room`.
 */
export class BulkSink implements Sink {
  readonly name = 'clickhouse';
  readonly keepsNoBatch = true;
  private readonly encoder = new RowEncoder();
  private readonly trouble: Trouble;
  private readonly patienceMs: number;
  private readonly spareBlocks: FlowBlock[] = [];
  private gathering: Shipment | undefined;
  private readonly waiting: Shipment[] = [];
  private readonly sending = new Set<Shipment>();
  private unstored = 0;
  private readonly waiters = new Waiters();
  private timer: NodeJS.Timeout | undefined;
  private closing: Promise<void> | undefined;
  private readonly closed = new AbortController();

  /** The sink closes the database, whose schema must be in place. */
  constructor(
    private readonly database: EmbeddedDatabase,
    private readonly options: BulkSinkOptions,
  ) {
    this.trouble = new Trouble(options.log);
    this.patienceMs = (options.patienceSeconds ?? 15) * 1000;
  }

  get problem(): string | undefined {
    return this.trouble.problem;
  }

  write(batch: FlowBatch): void {
    const storedAt = storedAtNow();
    const entry = this.encoder.entry({ ...batch, flows: NO_FLOWS }, storedAt);
    this.unstored += batch.flows.count + batch.interfaces.length + entry.losses.length;
    let shipment = this.gather();
    shipment.entries.push(entry);
    shipment.others += 1 + batch.interfaces.length;
    for (let row = 0; (row = shipment.flows.add(batch, row, storedAt)) < batch.flows.count;) {
      this.seal();
      shipment = this.gather();
    }
    if (shipment.flows.isFull || shipment.others >= MAX_OTHERS) this.seal();
  }

  async room(): Promise<void> {
    if (!(await this.waiters.until(() => this.waiting.length === 0, 4 * this.patienceMs)))
      throw new UserError(`gave up storing rows: ${this.cause()}`);
    // Waiting for a promise that is settled already would let no insert go on.
    if (this.sending.size > 0) await new Promise(setImmediate);
  }

  takeLosses(): Loss[] {
    return [];
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  private async finish(): Promise<void> {
    this.seal();
    await this.waiters.until(() => this.sending.size === 0, this.patienceMs);
    const [unstored, cause] = [this.unstored, this.cause()];
    // The engine finishes an insert that is only slow.
    const fate = this.problem === undefined ? 'may not have been' : 'were not';
    this.closed.abort();
    await this.database.close();
    if (unstored > 0) throw new UserError(`${formatCount(unstored)} rows ${fate} stored: ${cause}`);
  }

  private cause(): string {
    return this.problem ?? `ClickHouse at ${this.database.location} is slow to answer. Check its load.`;
  }

  private gather(): Shipment {
    if (this.gathering) return this.gathering;
    const flows = this.spareBlocks.pop() ?? new FlowBlock(this.options.blockRows ?? 1 << 18);
    const timer = setTimeout(() => (this.sending.size === 0 ? this.seal() : timer.refresh()), GATHER_MS);
    this.timer = timer;
    return (this.gathering = { flows, entries: [], others: 0 });
  }

  private seal(): void {
    clearTimeout(this.timer);
    if (this.gathering) this.waiting.push(this.gathering);
    this.gathering = undefined;
    this.sendWaiting();
  }

  private sendWaiting(): void {
    for (const shipment of this.waiting.splice(0, AT_ONCE - this.sending.size)) {
      this.sending.add(shipment);
      void this.send(shipment);
    }
  }

  private async send(shipment: Shipment): Promise<void> {
    const { database } = this;
    const { flows, entries } = shipment;
    const token = randomUUID();
    if (flows.count > 0) {
      const load = { table: 'flows', token, isOneOfMany: flows.isFull, ...flows.encode() };
      if (!(await this.persist(() => database.load(load)))) return;
    }
    this.stored(flows.count);
    for (const table of ['interface_traffic', 'losses'] as const) {
      const parcel = parcelOf(table, entries, token);
      if (parcel && !(await this.persist(() => database.insert(parcel)))) return;
      this.stored(parcel?.count ?? 0);
    }
    flows.clear();
    this.spareBlocks.push(flows);
    this.sending.delete(shipment);
    this.sendWaiting();
    this.stored(0);
  }

  private stored(rows: number): void {
    this.unstored -= rows;
    this.waiters.delivered();
  }

  /** Tries until it works, which the token makes safe. False if the sink was closed first. */
  private async persist(insert: () => Promise<void>): Promise<boolean> {
    const { signal } = this.closed;
    for (let failures = 1; ; failures++) {
      try {
        await insert();
        this.trouble.recovered(this.database);
        return true;
      } catch (error) {
        if (signal.aborted) return false;
        this.trouble.failed(this.database, error);
      }
      if (!(await sleep(retryDelay(1, failures), true, { signal }).catch(() => false))) return false;
    }
  }
}
