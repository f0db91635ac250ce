import { KeyTable } from '../../model/key-table.js';
import { MARK_UNDIRECTED } from '../../model/sighting.js';
import { hasPorts, TCP } from '../../model/transport.js';
import { Aliases, type View } from './aliases.js';
import { type Conversations, State, TRANSIT_SECONDS } from './conversations.js';
import type { Placement } from './placement.js';
import { distanceOf, pointOf } from './points.js';
import type { Roles } from './roles.js';
import type { Sightings } from './sightings.js';
import type { Surroundings } from './surroundings.js';
import { grown } from './tuple.js';

/**
 * A UDP packet that ends at the node and one that starts there can share a fingerprint by chance: the same
 * first bytes, and the same 16-bit identification. Among so few of them that is unlikely.
 */
const FEW = 32;
/** Bits for the sides that sent a group's packet. */
const BOTH_SIDES = 3;

function isShort(protocol: number): boolean {
  return protocol !== TCP && hasPorts(protocol);
}

/**
 * Undoes NAT that conntrack does not know: in a capture file, or done by an eBPF datapath. One packet seen
 * under two tuples at two points shows that they are one conversation.
 */
export class Ties {
  /** Holds one batch at most. Each group of records has its first record, then its sides, beside the key. */
  private readonly groups = new KeyTable(2, Infinity, 4);
  private readonly key = new Int32Array(2);
  private next: Int32Array = new Int32Array(0);
  private readonly aliases: Aliases;
  /** Whether it has ever tied anything, and so may have aliases to merge. */
  hasTied = false;

  constructor(
    private readonly placement: Placement,
    private readonly conversations: Conversations,
    roles: Roles,
    surroundings: Surroundings,
  ) {
    this.aliases = new Aliases(placement, conversations, roles, surroundings);
  }

  /** Gives each such conversation the records of all its tuples. Roles must be settled. */
  join(sightings: Sightings): void {
    const { groups } = this;
    if (groups.size > 0) groups.clear();
    this.next = grown(this.next, sightings.count);
    const mixed = new Set<number>();
    // At least one of the tuples is unknown to conntrack, so only those start a group.
    this.group(sightings, false, mixed);
    if (groups.size > 0) this.group(sightings, true, mixed);

    let uncrossed = 0;
    for (let group = 0; group < groups.size && mixed.size > 0; group++) {
      if (groups.keys[4 * group + 3] !== BOTH_SIDES && isShort(sightings.protocol(groups.keys[4 * group + 2]))) uncrossed++;
    }
    for (const group of mixed) {
      const record = groups.keys[4 * group + 2];
      const views = this.viewsOf(sightings, record);
      if (views && this.isConvincing(sightings, record, views, uncrossed <= FEW)) {
        this.hasTied = true;
        this.aliases.tie(views, sightings.batch.time);
      }
    }
    this.aliases.merge();
  }

  private group(sightings: Sightings, known: boolean, mixed: Set<number>): void {
    const { groups, key, aliases } = this;
    const { slot } = this.placement;
    for (let record = 0; record < sightings.count; record++) {
      if (slot[record] < 0 || this.conversations.get(slot[record], State.entry) >= 0 !== known) continue;
      if (!this.writeKey(sightings, record)) continue;
      const before = groups.size;
      const group = known ? groups.find(key) : groups.add(key);
      if (group < 0) continue;
      const { keys } = groups;
      const other = groups.size > before ? -1 : keys[4 * group + 2];
      if (other >= 0 && aliases.headOf(slot[other]) !== aliases.headOf(slot[record])) mixed.add(group);
      this.next[record] = other;
      keys[4 * group + 2] = record;
      keys[4 * group + 3] = (other < 0 ? 0 : keys[4 * group + 3]) | (1 << sightings.firstSender(record));
    }
  }

  /** A packet with no fingerprint is known by its sender. Gives false for a record that is not to be tied. */
  private writeKey(sightings: Sightings, record: number): boolean {
    if (sightings.marks(record) & MARK_UNDIRECTED) return false;
    const protocol = sightings.protocol(record);
    // Trying short fingerprints every second would find a false match in the end.
    if (isShort(protocol) && this.conversations.since(this.placement.slot[record], State.activeSince) > TRANSIT_SECONDS) {
      return false;
    }
    this.key[0] = sightings.fingerprint(record, 0);
    this.key[1] = sightings.fingerprint(record, 1);
    if (this.key[0] !== 0) return true;
    const side = sightings.firstSender(record);
    const { words } = sightings;
    const at = sightings.addressAt(record, side);
    this.key[0] = (sightings.port(record, side) << 16) | (protocol << 8); // even, as no fingerprint is
    this.key[1] = Math.imul(words[at] ^ words[at + 1], 31) + Math.imul(words[at + 2], 961) + words[at + 3];
    return hasPorts(protocol);
  }

  /** Undefined if two tuples were seen at one point: those are two packets that look alike. */
  private viewsOf(sightings: Sightings, firstRecord: number): View[] | undefined {
    const views = new Map<number, View>();
    const slotAt = new Map<number, number>();
    for (let record = firstRecord; record >= 0; record = this.next[record]) {
      const slot = this.placement.slot[record];
      const side = sightings.firstSender(record);
      const point = pointOf(sightings, record, side);
      if ((slotAt.get(point) ?? slot) !== slot) return undefined;
      slotAt.set(point, slot);
      const senderEnd = this.placement.farEnd[record] ^ side;
      const view = views.get(slot) ?? { slot, senderEnd, received: false, transmitted: false, distances: [8, 8] };
      views.set(slot, view);
      if (side === 0) view.received = true;
      else view.transmitted = true;
      view.distances[0] = Math.min(view.distances[0], distanceOf(point));
      view.distances[1] = Math.min(view.distances[1], distanceOf(pointOf(sightings, record, 1 - side)));
    }
    return [...views.values()];
  }

  private isConvincing(sightings: Sightings, record: number, views: View[], few: boolean): boolean {
    const { aliases } = this;
    const { time } = sightings.batch;
    const crossed = views.some((view) => view.received) && views.some((view) => view.transmitted);
    const dialsService = () => views.some(({ slot }) => aliases.isService(slot, 0, time) || aliases.isService(slot, 1, time));
    /** The sender, for 0, or the receiver. */
    const share = (flip: number) =>
      views.every((view) => aliases.isSameEnd(view.slot, view.senderEnd ^ flip, views[0].slot, views[0].senderEnd ^ flip));
    if (sightings.fingerprint(record, 0) === 0) {
      // One socket may talk to a Service and to others. Those have a tuple on both sides of the node.
      return crossed && views.some((view) => !view.transmitted) && share(0) && dialsService();
    }
    if (!crossed) return views[0].received && share(0);
    return !isShort(sightings.protocol(record)) || few || share(0) || share(1) || dialsService();
  }
}
