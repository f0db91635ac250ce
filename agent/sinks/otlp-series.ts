import type { Attributes } from '@opentelemetry/api';

export interface Series {
  readonly attributes: Attributes;
  /** When its sums were last zero, in Unix milliseconds. */
  readonly start: number;
  bytes: number;
  packets: number;
  /** The sums as last collected, and how many exports have delivered that same value. */
  collected: number;
  deliveries: number;
}

/**
 * A bounded set of byte and packet sums, each named by two texts and a small number. The SDK's own
 * instruments hash their attributes on every call and never forget a series, so they would not do.
 */
export class SeriesTable {
  /** Becomes the `start` of new series. */
  start: number;
  /** What has gone to the overflow series, until the owner resets it. */
  overflowed = { bytes: 0, packets: 0 };
  private readonly index = new Map<number, Map<string, Map<string, Series>>>();
  private overflow: Series | undefined;
  private size = 0;

  constructor(
    private readonly maxSize: number,
    private readonly describe: (first: string, second: string, group: number) => Attributes,
    start: number,
  ) {
    this.start = start;
  }

  add(first: string, second: string, group: number, bytes: number, packets: number): void {
    const series = this.index.get(group)?.get(first)?.get(second) ?? this.open(first, second, group);
    series.bytes += bytes;
    series.packets += packets;
    if (series !== this.overflow) return;
    this.overflowed.bytes += bytes;
    this.overflowed.packets += packets;
  }

  *[Symbol.iterator](): Generator<Series> {
    for (const firsts of this.index.values()) for (const seconds of firsts.values()) yield* seconds.values();
    if (this.overflow) yield this.overflow;
  }

  forget(isOver: (series: Series) => boolean): void {
    for (const firsts of this.index.values()) {
      for (const [first, seconds] of firsts) {
        for (const [second, series] of seconds) {
          if (!isOver(series)) continue;
          seconds.delete(second);
          this.size--;
        }
        if (seconds.size === 0) firsts.delete(first);
      }
    }
    if (this.overflow && isOver(this.overflow)) this.overflow = undefined;
  }

  private open(first: string, second: string, group: number): Series {
    if (this.size >= this.maxSize) return (this.overflow ??= this.empty({ 'otel.metric.overflow': true }));
    const firsts = this.index.get(group) ?? new Map<string, Map<string, Series>>();
    const seconds = firsts.get(first) ?? new Map<string, Series>();
    const series = this.empty(this.describe(first, second, group));
    this.index.set(group, firsts.set(first, seconds.set(second, series)));
    this.size++;
    return series;
  }

  private empty(attributes: Attributes): Series {
    return { attributes, start: this.start, bytes: 0, packets: 0, collected: 0, deliveries: 0 };
  }
}
