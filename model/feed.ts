import type { InventoryChange, InventoryRecord, Span } from './inventory.js';
import type { LossReason } from './loss.js';
import type { AgentSettings } from './settings.js';

/** One POST that never ends: lines of JSON go both ways. An empty line from an agent repeats its last report. */
export const FEED_PATH = '/v1/feed';
export const FEED_NODE_HEADER = 'weir-node';
/** Either end hangs up on one that has been quiet for this long. */
export const FEED_SILENCE_SECONDS = 15;

/** What the operator sends an agent. An agent skips a `type` that it does not know. */
export type FeedMessage =
  | { readonly type: 'settings'; readonly generation: number; readonly settings: AgentSettings }
  | ({ readonly type: 'inventory' } & InventoryChange)
  /** Records that belong to the next `inventory` message, which is a snapshot. */
  | { readonly type: 'snapshot-part'; readonly put: readonly InventoryRecord[] }
  /** With the seconds since the operator knew that it was current with the API server. */
  | { readonly type: 'heartbeat'; readonly inventoryAge: number };

export interface SinkStatus {
  readonly name: string;
  /** Why it takes no data; absent while it does. */
  readonly problem?: string;
}

/** How a meter is doing. */
export interface MeterStatus {
  /** True while a source is attached to at least one interface. */
  readonly metering: boolean;
  readonly source: string;
  readonly interfaces: readonly string[];
  /** The node's own addresses, without loopback and link-local ones. */
  readonly addresses: readonly string[];
  /** The whole seconds that this process meters; it gains an `end` in the last report. */
  readonly coverage?: Span;
  readonly sinks: readonly SinkStatus[];
  /** What keeps it from metering all that it was asked to. */
  readonly problems: readonly string[];
  /** What it lacks, but can do without. */
  readonly warnings: readonly string[];
  /** Counts since the process started. */
  readonly losses: Partial<Record<LossReason, number>>;
}

/** What an agent sends the operator. */
export interface AgentReport extends MeterStatus {
  readonly node: string;
  /** Of the FlowMeter whose settings are in force. */
  readonly generation: number;
}
