import type { InventoryChange, Span } from './inventory.js';
import type { LossReason } from './loss.js';
import type { AgentSettings } from './settings.js';

/** What the operator sends an agent. An agent skips a `type` that it does not know. */
export type FeedMessage =
  | { readonly type: 'settings'; readonly generation: number; readonly settings: AgentSettings }
  | ({ readonly type: 'inventory' } & InventoryChange)
  | { readonly type: 'heartbeat' };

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
