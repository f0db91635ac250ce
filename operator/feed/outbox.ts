import type { Writable } from 'node:stream';
import type { FeedMessage } from '../../model/feed.js';
import type { InventoryChange, InventoryRecord } from '../../model/inventory.js';
import type { AgentSettings } from '../../model/settings.js';

/** Agents share the same buffers, so this also bounds what waits for all of them together. */
export const MAX_QUEUED_BYTES = 4 << 20;
const RECORDS_PER_MESSAGE = 250;

/** What the feed carries. */
export interface FeedContent {
  records(): readonly InventoryRecord[];
  inventoryAge(): number;
  /** Undefined while there is no FlowMeter. */
  settings(node: string): { readonly generation: number; readonly settings: AgentSettings } | undefined;
}

export function encode(message: FeedMessage): Buffer {
  return Buffer.from(`${JSON.stringify(message)}\n`);
}

function* pieces<Item>(items: readonly Item[]): Generator<Item[]> {
  for (let at = 0; at < items.length; at += RECORDS_PER_MESSAGE)
    yield items.slice(at, at + RECORDS_PER_MESSAGE);
}

export function encodeChange({ put, remove }: InventoryChange): Buffer[] {
  const delta = { type: 'inventory', replace: false } as const;
  if (put.length <= RECORDS_PER_MESSAGE) return [encode({ ...delta, put, remove })];
  const puts = Array.from(pieces(put), (piece) => encode({ ...delta, put: piece, remove: [] }));
  return [...puts, encode({ ...delta, put: [], remove })];
}

/** Writes to one agent as fast as it reads. One that falls too far behind gets a new snapshot instead. */
export class Outbox {
  #queue: Buffer[] = [];
  #queuedBytes = 0;
  #snapshot: Iterator<Buffer, undefined> | undefined;
  #snapshotDue = true;
  #settingsDue = true;
  #settings: Buffer | undefined;
  #waiting = false;

  constructor(
    private readonly stream: Writable,
    private readonly node: string,
    private readonly content: FeedContent,
    private readonly onOverflow: () => void,
  ) {
    this.#pump();
  }

  send(message: Buffer): void {
    if (this.#snapshotDue) return;
    this.#queue.push(message);
    this.#queuedBytes += message.length;
    if (this.#queuedBytes > MAX_QUEUED_BYTES) {
      [this.#queue, this.#queuedBytes, this.#snapshotDue] = [[], 0, true];
      this.onOverflow();
    }
    this.#pump();
  }

  /** Sends the node's settings if they differ from the last. */
  refreshSettings(): void {
    this.#settingsDue = true;
    this.#pump();
  }

  #pump(): void {
    while (!this.#waiting && !this.stream.writableEnded && !this.stream.destroyed) {
      const message = this.#next();
      if (!message) return;
      if (this.stream.write(message)) continue;
      this.#waiting = true;
      // `drain` can come with no turn of the event loop, and a large snapshot must not hold up the other agents.
      this.stream.once('drain', () => setImmediate(() => this.#resume()));
    }
  }

  #resume(): void {
    this.#waiting = false;
    this.#pump();
  }

  #next(): Buffer | undefined {
    const part = this.#snapshot?.next().value;
    if (part) return part;
    // Settings start the metering, so they wait for the first snapshot, but for no later one to begin.
    const settings = this.#snapshot && this.#newSettings();
    if (settings) return settings;
    if (this.#snapshotDue) {
      this.#snapshotDue = false;
      this.#snapshot = encodeSnapshot(this.content.records(), this.content.inventoryAge());
      return this.#next();
    }
    const message = this.#queue.shift();
    this.#queuedBytes -= message?.length ?? 0;
    return message;
  }

  #newSettings(): Buffer | undefined {
    const settings = this.#settingsDue ? this.content.settings(this.node) : undefined;
    this.#settingsDue = false;
    const message = settings && encode({ type: 'settings', ...settings });
    if (!message || this.#settings?.equals(message)) return undefined;
    return (this.#settings = message);
  }
}

function* encodeSnapshot(
  records: readonly InventoryRecord[],
  inventoryAge: number,
): Generator<Buffer, undefined> {
  for (const put of pieces(records)) yield encode({ type: 'snapshot-part', put });
  yield encode({ type: 'inventory', replace: true, put: [], remove: [] });
  yield encode({ type: 'heartbeat', inventoryAge });
}
