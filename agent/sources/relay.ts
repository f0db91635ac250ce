import { currentSecond } from '../../model/clock.js';
import type { Loss } from '../../model/loss.js';
import type { SightingBatch } from '../../model/sighting.js';
import type { Collected, FlowSource } from './source.js';

interface Leg {
  readonly source: FlowSource;
  /** Its seconds: from the first, up to but not including the second. */
  from: number;
  until: number;
}

/** Passes metering from one source to the next at a second's edge, so that each second has one source. */
export class Relay {
  private legs: Leg[] = [];
  private retiring: Promise<unknown> = Promise.resolve();

  get current(): FlowSource | undefined {
    return this.legs.at(-1)?.source;
  }

  /** The source must be metering already. It takes over with the next second. */
  handTo(source: FlowSource): void {
    const last = this.legs.at(-1);
    if (last) last.until = currentSecond() + 1;
    this.legs.push({ source, from: last?.until ?? -Infinity, until: Infinity });
  }

  collect(): Collected {
    const batches: SightingBatch[] = [];
    const losses: Loss[] = [];
    let openSecond = Infinity;
    const remaining: Leg[] = [];
    for (const leg of this.legs) {
      const collected = leg.source.collect();
      const { from, until } = leg;
      batches.push(...collected.batches.filter(({ time }) => from <= time && time < until));
      losses.push(...collected.losses);
      // Or a clock that steps back would hide its seconds.
      if (collected.openSecond >= from && leg === this.legs[0]) leg.from = -Infinity;
      if (collected.openSecond >= until) {
        this.retiring = this.retiring.then(() => leg.source.finish()).then(() => leg.source.close());
      } else {
        remaining.push(leg);
        openSecond = Math.min(openSecond, collected.openSecond);
      }
    }
    this.legs = remaining;
    return { batches, losses, openSecond };
  }

  /** Stops every source. One more `collect` gives all that is left. */
  async finish(): Promise<void> {
    await Promise.all(this.legs.map(({ source }) => source.finish()));
  }

  async close(): Promise<void> {
    for (const { source } of this.legs.splice(0)) source.close();
    await this.retiring;
  }
}
