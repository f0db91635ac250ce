import { isDeepStrictEqual } from 'node:util';
import type { Nodes } from '../inventory/nodes.js';
import type { Report } from './report.js';

/** One connection of an agent. */
export interface Caller {
  readonly node: string;
}

interface Heard {
  readonly caller: Caller;
  readonly report: Report;
  at: number;
}

/** What the connected agents have reported, and the coverage that follows from it. */
export class Agents {
  /** By node. An agent can be back before its old connection is seen to be dead; the last to report counts. */
  readonly #heard = new Map<string, Heard>();

  constructor(
    private readonly nodes: Nodes,
    private readonly onChange: () => void,
  ) {}

  /** By node. */
  reports(): Map<string, Report> {
    return new Map([...this.#heard].map(([node, { report }]) => [node, report]));
  }

  /** With no report, the last one still holds. */
  hear(caller: Caller, report: Report | undefined, now: number): void {
    const before = this.#heard.get(caller.node);
    if (!report) {
      if (before?.caller === caller) before.at = now;
      return;
    }
    this.#heard.set(caller.node, { caller, report, at: now });
    if (before && before.report.coverage?.start !== report.coverage?.start) this.#endCoverage(before, now);
    if (report.coverage) this.nodes.cover(caller.node, report.coverage, now);
    this.nodes.reportAddresses(caller.node, report.addresses);
    if (!isDeepStrictEqual(before?.report, report)) this.onChange();
  }

  lose(caller: Caller, now: number): void {
    const last = this.#heard.get(caller.node);
    if (last?.caller !== caller) return;
    this.#heard.delete(caller.node);
    this.#endCoverage(last, now);
    this.onChange();
  }

  #endCoverage({ caller, report: { coverage }, at }: Heard, now: number): void {
    if (!coverage || coverage.end !== undefined) return;
    this.nodes.cover(caller.node, { start: coverage.start, end: at }, now);
  }
}
