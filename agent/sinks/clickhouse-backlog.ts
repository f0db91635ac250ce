import { randomUUID } from 'node:crypto';
import type { FlowBatch } from '../../model/flow-batch.js';
import type { Loss } from '../../model/loss.js';
import type { Insert } from '../../store/database.js';
import { COLUMNS, RowEncoder } from './clickhouse-rows.js';
import type { Table } from './clickhouse-rows.js';
import { RowBinaryWriter } from './row-binary.js';

/** A large batch is cut after this many rows, to see whether its insert is full. */
const ROWS_AT_A_TIME = 512;

/** What losing some rows would mean. Only rows of `flows` count as traffic; the others repeat it. */
interface Tally {
  count: number;
  packets: number;
  bytes: number;
}

/** Never changed, merged or split once made, so that every attempt sends the same bytes under the same token. */
interface SealedInsert extends Insert {
  readonly tally: Tally;
}

interface OpenInsert {
  readonly table: Table;
  readonly writer: RowBinaryWriter;
  tally: Tally;
}

const nothing = (): Tally => ({ count: 0, packets: 0, bytes: 0 });
const openInsert = (table: Table): OpenInsert => ({ table, writer: new RowBinaryWriter(), tally: nothing() });

/** The rows that ClickHouse has not acknowledged, as a queue of inserts. Holds `maxBytes` and one batch at most. */
export class Backlog {
  private readonly encoder = new RowEncoder();
  private readonly open = [openInsert('flows'), openInsert('interface_traffic'), openInsert('losses')];
  private readonly sealed: SealedInsert[] = [];
  private readonly insertBytes: number;
  /** A token that was used before would have its rows dropped, so no two backlogs may share one. */
  private readonly id = randomUUID();
  private sequence = 0;
  private node = '';
  private sealedBytes = 0;
  private lost = nothing();

  constructor(readonly maxBytes: number) {
    this.insertBytes = maxBytes / 8;
  }

  get bytes(): number {
    return this.open.reduce((sum, { writer }) => sum + writer.length, this.sealedBytes);
  }

  /** The insert to send, until it is `acknowledge`d. */
  get next(): Insert | undefined {
    return this.sealed.at(0);
  }

  /** Gives true if older rows had to go. */
  add(batch: FlowBatch, storedAt: number): boolean {
    const shed = this.shed();
    const [flows, interfaces, losses] = this.open;
    const stamp = this.encoder.stamp(batch, storedAt);
    const { count, clientBytes, serverBytes, clientPackets, serverPackets } = batch.flows;
    this.node = batch.node;
    for (let from = 0; from < count; from += ROWS_AT_A_TIME) {
      const to = Math.min(count, from + ROWS_AT_A_TIME);
      this.encoder.flows(flows.writer, stamp, batch, from, to);
      let [bytes, packets] = [0, 0];
      for (let row = from; row < to; row++) {
        bytes += clientBytes[row] + serverBytes[row];
        packets += clientPackets[row] + serverPackets[row];
      }
      this.grew(flows, { count: to - from, packets, bytes });
    }
    this.encoder.interfaces(interfaces.writer, stamp, batch);
    this.grew(interfaces, { ...nothing(), count: batch.interfaces.length });
    this.encoder.losses(losses.writer, stamp, batch);
    this.grew(losses, { ...nothing(), count: batch.losses.length });
    return shed;
  }

  /** Makes inserts of the rows that were waiting for more. */
  seal(): void {
    for (const open of this.open) this.sealOne(open);
  }

  acknowledge(): void {
    this.sealedBytes -= this.sealed.shift()?.rows.length ?? 0;
  }

  /** Counts all that is left as lost, and gives how many rows that is. */
  abandon(): number {
    const before = this.lost.count;
    this.seal();
    while (this.sealed.length > 0) this.drop(0);
    return this.lost.count - before;
  }

  takeLosses(): Loss[] {
    const { lost } = this;
    if (lost.count === 0) return [];
    this.lost = nothing();
    return [{ reason: 'sink_full', ...lost }];
  }

  private grew(open: OpenInsert, by: Tally): void {
    addTo(open.tally, by);
    if (open.writer.length >= this.insertBytes) this.sealOne(open);
  }

  private sealOne(open: OpenInsert): void {
    const { table, writer, tally } = open;
    if (writer.length === 0) return;
    const token = `${this.node}/${this.id}/${this.sequence++}`;
    this.sealedBytes += writer.length;
    this.sealed.push({ table, columns: COLUMNS[table], rows: writer.take(), token, tally });
    open.tally = nothing();
  }

  /**
   * The oldest goes first, but not the head of the queue: it may be stored already, and would then count
   * as both stored and lost. The account of earlier losses goes last.
   */
  private shed(): boolean {
    const before = this.sealed.length;
    while (this.sealed.length > 1 && this.bytes >= this.maxBytes) {
      const oldest = this.sealed.findIndex(({ table }, index) => index > 0 && table !== 'losses');
      this.drop(Math.max(oldest, 1));
    }
    return this.sealed.length < before;
  }

  private drop(index: number): void {
    const [{ rows, tally }] = this.sealed.splice(index, 1);
    this.sealedBytes -= rows.length;
    addTo(this.lost, tally);
  }
}

function addTo(tally: Tally, { count, packets, bytes }: Tally): void {
  tally.count += count;
  tally.packets += packets;
  tally.bytes += bytes;
}
