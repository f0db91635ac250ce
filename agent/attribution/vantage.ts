import { type Conversations, State, TRANSIT_SECONDS } from './conversations.js';
import type { Placement } from './placement.js';
import { distanceOf, pointOf, wholePoints } from './points.js';
import type { Sightings } from './sightings.js';

/**
 * Chooses the one point at which each end's packets are counted, for one batch. The choice then stands
 * from second to second: a packet that two points see on either side of a second's edge still counts once.
 */
export class Vantage {
  /** What `measure` found. */
  bytes = 0;
  packets = 0;
  opens = 0;
  synSequence = 0;
  private readonly isWhole: (point: number) => boolean;

  constructor(
    private readonly sightings: Sightings,
    private readonly placement: Placement,
    private readonly conversations: Conversations,
  ) {
    this.isWhole = wholePoints(sightings.batch.interfaces);
  }

  /** Finds what that end of the conversation sent. */
  measure(slot: number, end: number): void {
    const { conversations } = this;
    let point = conversations.get(slot, State.point + end);
    this.sum(slot, end, point);
    const recent = conversations.since(slot, State.pointSeen + end) <= TRANSIT_SECONDS;
    if (!((this.packets > 0 || recent) && point !== 0 && this.isWhole(point))) {
      const chosen = this.choose(slot, end);
      if (chosen !== 0 && chosen !== point) point = chosen;
      this.sum(slot, end, point);
      conversations.set(slot, State.point + end, point);
    }
    if (this.packets > 0) conversations.stamp(slot, State.pointSeen + end);
  }

  /** The record of the interface nearest to where that end's packets come in, whether or not it sent any. */
  nearestRecord(slot: number, end: number): number {
    const { next, farEnd } = this.placement;
    let nearest = this.conversations.get(slot, State.firstRecord);
    if (next[nearest] < 0) return nearest;
    for (let record = nearest, least = Infinity; record >= 0; record = next[record]) {
      const distance = distanceOf(this.sightings, record, farEnd[record] ^ end);
      if (distance < least) [nearest, least] = [record, distance];
    }
    return nearest;
  }

  /** The nearest point; but if that was not metered all second, the one that saw most. 0 if none saw any. */
  private choose(slot: number, end: number): number {
    const { sightings } = this;
    const { next, farEnd } = this.placement;
    let nearest = 0;
    let nearestScore = -Infinity;
    let fullest = 0;
    let fullestScore = 0;
    for (let record = this.conversations.get(slot, State.firstRecord); record >= 0; record = next[record]) {
      const side = farEnd[record] ^ end;
      const packets = sightings.packets(record, side);
      if (packets === 0) continue;
      const distance = distanceOf(sightings, record, side);
      if (packets - distance * 2 ** 32 > nearestScore) {
        nearestScore = packets - distance * 2 ** 32;
        nearest = pointOf(sightings, record, side);
      }
      if (packets * 8 - distance > fullestScore) {
        fullestScore = packets * 8 - distance;
        fullest = pointOf(sightings, record, side);
      }
    }
    if (nearest === fullest || this.isWhole(nearest)) return nearest;
    return this.sum(slot, end, fullest) > this.sum(slot, end, nearest) ? fullest : nearest;
  }

  private sum(slot: number, end: number, point: number): number {
    const { sightings } = this;
    const { next, farEnd } = this.placement;
    this.bytes = this.packets = this.opens = 0;
    if (point === 0) return 0;
    for (let record = this.conversations.get(slot, State.firstRecord); record >= 0; record = next[record]) {
      const side = farEnd[record] ^ end;
      if (pointOf(sightings, record, side) !== point) continue;
      this.bytes += sightings.bytes(record, side);
      this.packets += sightings.packets(record, side);
      if (sightings.opens(record) === 0) continue;
      this.opens += sightings.opens(record);
      this.synSequence = sightings.synSequence(record);
    }
    return this.packets;
  }
}
