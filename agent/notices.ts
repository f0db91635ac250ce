import type { Log } from '../model/log.js';
import { type Loss, LOSS_REASONS, type LossReason } from '../model/loss.js';

const LOSS_WARNING_MS = 60_000;

/** Logs a trouble when it begins, and a kind of loss at most once a minute. Keeps the count of losses. */
export class Notices {
  readonly losses: Partial<Record<LossReason, number>> = {};
  private readonly warnedAt = new Map<LossReason, number>();
  private troubles: readonly string[] = [];

  constructor(private readonly log: Log) {}

  review(troubles: readonly string[]): void {
    for (const trouble of troubles) if (!this.troubles.includes(trouble)) this.log.warn(trouble);
    this.troubles = troubles;
  }

  count(losses: readonly Loss[]): void {
    const now = performance.now();
    for (const { reason, count } of losses) {
      const total = (this.losses[reason] = (this.losses[reason] ?? 0) + count);
      if (now - (this.warnedAt.get(reason) ?? -Infinity) < LOSS_WARNING_MS) continue;
      this.warnedAt.set(reason, now);
      this.log.warn({ reason, total }, LOSS_REASONS[reason]);
    }
  }
}
