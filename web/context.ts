import type { FlowMeterSpec } from '../model/flow-meter.js';
import type { Database } from '../store/database.js';

/** What the command that serves the page gives it. */
export interface PageContext {
  /** Whose traffic this is: a host, a cluster or a store. */
  title(): string;
  readonly isDemo?: boolean;
  /** Rejects with the remedy if there is none. The page never closes it. */
  store(): Promise<Database>;
  spec(): FlowMeterSpec | undefined;
  /** Why nothing, or not all, is being metered or stored right now. */
  problem?(): string | undefined;
}
