import { KeyTable } from '../../model/key-table.js';
import { MARK_UNDIRECTED } from '../../model/sighting.js';
import { hasPorts, TCP } from '../../model/transport.js';
import { type Conversations, Flag, State, TRANSIT_SECONDS } from './conversations.js';
import type { Placement } from './placement.js';
import { distanceOf, pointOf } from './points.js';
import type { Sightings } from './sightings.js';
import type { Surroundings } from './surroundings.js';
import { grown, sameAddress } from './tuple.js';

/** Among so few UDP conversations, two are unlikely to share a fingerprint by chance. */
const FEW = 32;

/** One tuple under which a packet was seen. */
interface View {
  readonly slot: number;
  readonly senderEnd: number;
  received: boolean;
  transmitted: boolean;
  /** Of the client's packets, if the sender is the client and if it is the server. */
  readonly distances: [number, number];
}

/**
 * Undoes NAT that conntrack does not know: in a capture file, or done by an eBPF datapath. One packet seen
 * under two tuples at two points shows that they are one conversation.
 */
export class Ties {
  /** Holds one batch at most. */
  private readonly fingerprints = new KeyTable(2, Infinity);
  private readonly key = new Int32Array(2);
  private first: Int32Array = new Int32Array(0);
  private next: Int32Array = new Int32Array(0);

  constructor(
    private readonly placement: Placement,
    private readonly conversations: Conversations,
    private readonly surroundings: Surroundings,
  ) {}

  /** Makes the other tuples of each such conversation aliases of the one that its client sent. */
  find(sightings: Sightings): void {
    const { fingerprints, key, conversations } = this;
    const { slot } = this.placement;
    if (fingerprints.size > 0) fingerprints.clear();
    this.first = grown(this.first, sightings.count);
    this.next = grown(this.next, sightings.count);
    const mixed = new Set<number>();
    let doubtful = 0;
    // At least one of the tuples is unknown to conntrack, so only those start a group.
    for (const known of [false, true]) {
      for (let record = 0; record < sightings.count && (!known || fingerprints.size > 0); record++) {
        if (slot[record] < 0 || conversations.get(slot[record], State.entry) >= 0 !== known) continue;
        if (!this.writeKey(sightings, record)) continue;
        const before = fingerprints.size;
        const group = known ? fingerprints.find(key) : fingerprints.add(key);
        if (group < 0) continue;
        const other = fingerprints.size > before ? -1 : this.first[group];
        if (other < 0 && sightings.protocol(record) !== TCP) doubtful++;
        if (other >= 0 && this.headOf(slot[other]) !== this.headOf(slot[record])) mixed.add(group);
        this.next[record] = other;
        this.first[group] = record;
      }
    }
    for (const group of mixed) {
      const views = this.viewsOf(sightings, this.first[group]);
      if (views && this.isConvincing(sightings, this.first[group], views, doubtful <= FEW)) {
        this.tie(views, sightings.batch.time);
      }
    }
  }

  /** Gives a head what its alias knows of the server's side. */
  passOn(alias: number, head: number): void {
    const { conversations } = this;
    if (!conversations.has(alias, Flag.tail)) return;
    const headClient = conversations.get(head, State.clientEnd);
    const client = conversations.has(alias, Flag.flipped) ? 1 - headClient : headClient;
    const { words, state } = conversations;
    const masked =
      conversations.has(alias, Flag.masked) ||
      !sameAddress(words, conversations.addressAt(alias, client), words, conversations.addressAt(head, headClient));
    if (conversations.has(alias, Flag.translated)) {
      const port = conversations.get(alias, State.serverPort);
      conversations.translate(head, state, conversations.serverAt(alias), port, masked);
    } else {
      const port = conversations.port(alias, 1 - client);
      conversations.translate(head, words, conversations.addressAt(alias, 1 - client), port, masked);
    }
  }

  private headOf(slot: number): number {
    return this.conversations.has(slot, Flag.alias) ? this.conversations.get(slot, State.head) : slot;
  }

  /** A packet with no fingerprint is known by its sender. Gives false for a record that is not to be tied. */
  private writeKey(sightings: Sightings, record: number): boolean {
    if (sightings.marks(record) & MARK_UNDIRECTED) return false;
    const protocol = sightings.protocol(record);
    // Other fingerprints than TCP's are short, and trying them every second would find a false match in the end.
    const age = this.conversations.since(this.placement.slot[record], State.activeSince);
    if (protocol !== TCP && hasPorts(protocol) && age > TRANSIT_SECONDS) return false;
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
      view.distances[0] = Math.min(view.distances[0], distanceOf(sightings, record, side));
      view.distances[1] = Math.min(view.distances[1], distanceOf(sightings, record, 1 - side));
    }
    return [...views.values()];
  }

  private isConvincing(sightings: Sightings, record: number, views: View[], few: boolean): boolean {
    const { time } = sightings.batch;
    const protocol = sightings.protocol(record);
    const crossed = views.some((view) => view.received) && views.some((view) => view.transmitted);
    const dialsService = () =>
      views.some((view) => this.isService(view.slot, 0, time) || this.isService(view.slot, 1, time));
    const share = (flip: number) =>
      views.every((view) => this.isSameEnd(view.slot, view.senderEnd ^ flip, views[0].slot, views[0].senderEnd ^ flip));
    if (sightings.fingerprint(record, 0) === 0) {
      // One socket may talk to a Service and to others. Those have a tuple on both sides of the node.
      const entering = views.filter((view) => view.received && !view.transmitted);
      return crossed && entering.length > 0 && share(0) && dialsService();
    }
    if (!crossed) return views[0].received && share(0);
    return protocol === TCP || !hasPorts(protocol) || few || share(0) || share(1) || dialsService();
  }

  private tie(views: View[], time: number): void {
    const { conversations } = this;
    const best = (score: (view: View) => number, among = views) =>
      among.reduce((winner, view) => (score(view) > score(winner) ? view : winner));
    const witness = best(({ slot }) => conversations.get(slot, State.evidence));
    const flip = conversations.get(witness.slot, State.clientEnd) ^ witness.senderEnd;
    const clientEnd = (view: View) => view.senderEnd ^ flip;
    const enters = (view: View) => Number(flip ? view.transmitted : view.received);
    const leaves = (view: View) => Number(flip ? view.received : view.transmitted);
    const dialsService = (view: View) => Number(this.isService(view.slot, 1 - clientEnd(view), time));

    const tail = best((view) => 4 * leaves(view) - 2 * enters(view) - dialsService(view) + view.distances[flip] / 16);
    const isRedirected = (view: View) => !this.isSameEnd(view.slot, 1 - clientEnd(view), tail.slot, 1 - clientEnd(tail));
    const head = best(
      (view) => 4 * enters(view) + 2 * Number(isRedirected(view)) - view.distances[flip] / 16,
      views.filter((view) => view !== tail),
    );

    conversations.set(head.slot, State.clientEnd, clientEnd(head));
    conversations.set(head.slot, State.evidence, conversations.get(witness.slot, State.evidence));
    for (const view of views) {
      conversations.set(view.slot, State.head, head.slot);
      conversations.mark(view.slot, Flag.alias, view !== head);
      conversations.mark(view.slot, Flag.flipped, view.senderEnd !== head.senderEnd);
      conversations.mark(view.slot, Flag.tail, view === tail);
    }
  }

  private isService(slot: number, end: number, time: number): boolean {
    const { conversations } = this;
    const [at, port] = [conversations.addressAt(slot, end), conversations.port(slot, end)];
    return this.surroundings.isService(conversations.words, at, conversations.protocol(slot), port, time);
  }

  private isSameEnd(a: number, aEnd: number, b: number, bEnd: number): boolean {
    const { conversations } = this;
    const { words } = conversations;
    return (
      conversations.port(a, aEnd) === conversations.port(b, bEnd) &&
      sameAddress(words, conversations.addressAt(a, aEnd), words, conversations.addressAt(b, bEnd))
    );
  }
}
