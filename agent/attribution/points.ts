import { MARK_UNDIRECTED, type MeteredInterface } from '../../model/sighting.js';
import type { Sightings } from './sightings.js';

/**
 * A point is a place that a packet passes at most once: an interface, a direction, and inside a tunnel or
 * not. A node's NICs are one place, since a conversation's packets may be spread over them. No point is 0.
 */
export function pointOf(sightings: Sightings, record: number, side: number): number {
  const place = placeOf(sightings.interfaceIndex(record), sightings.interface(record));
  return (place << 2) | (sightings.tunnelProtocol(record) === 0 ? 0 : 2) | side;
}

function placeOf(index: number, { role }: MeteredInterface): number {
  return role === 'physical' ? 1 : role === 'member' ? 2 : index + 3;
}

/**
 * How near a point is to where the packets entered the node; lower is nearer. A packet is received before
 * it is transmitted, and meets stacked devices in between. A look inside a tunnel comes last, because it
 * misses what the tunnel has fragmented.
 */
export function distanceOf(sightings: Sightings, record: number, side: number): number {
  const transmitted = side === 1 && !(sightings.marks(record) & MARK_UNDIRECTED);
  if (sightings.tunnelProtocol(record) !== 0) return transmitted ? 7 : 6;
  const { role } = sightings.interface(record);
  if (role === 'stacked') return transmitted ? 3 : 2;
  return (transmitted ? 4 : 0) + (role === 'member' ? 1 : 0);
}

/** Tells the points that were metered for the whole of a batch's second. */
export function wholePoints(interfaces: ReadonlyMap<number, MeteredInterface>): (point: number) => boolean {
  const whole = new Map<number, boolean>();
  for (const [index, metered] of interfaces) {
    const place = placeOf(index, metered) << 2;
    whole.set(place, !metered.partial && whole.get(place) !== false);
  }
  return (point) => whole.get(point & ~3) === true;
}
