import { CLIENT_AT, CountedFlow, DIALLED_AT, SERVER_AT } from '../../model/counted-flow.js';
import type { InterfaceTraffic } from '../../model/flow-batch.js';
import type { Loss } from '../../model/loss.js';
import { FAR, MARK_OVERFLOW, NEAR, type SightingBatch } from '../../model/sighting.js';
import { hasPorts } from '../../model/transport.js';
import { ConntrackTable } from './conntrack-table.js';
import { Conversations, Flag, OPENED, State } from './conversations.js';
import { interfaceTraffic } from './interface-traffic.js';
import { overflowTotals } from './overflow.js';
import { isCarrier, owns, type Standpoint } from './ownership.js';
import { Placement } from './placement.js';
import { Roles } from './roles.js';
import { Sightings } from './sightings.js';
import type { Surroundings } from './surroundings.js';
import { Ties } from './ties.js';
import { copyAddress, TUPLE_WORDS, writeTuple } from './tuple.js';
import { Vantage } from './vantage.js';

/** Conversations remembered, for each sighting that a second may hold. */
const MEMORY_FACTOR = 4;

/**
 * Turns a node's sightings into flows that are counted once in the whole cluster. docs/counting-once.md
 * gives the rule. A raw attribution only gives each interface's conversations their roles.
 */
export class Attribution {
  private readonly conntrack = new ConntrackTable();
  private readonly conversations: Conversations;
  private readonly placement = new Placement();
  private readonly roles: Roles;
  private readonly ties: Ties;
  private readonly tuple = new Int32Array(TUPLE_WORDS);
  private readonly flow = new CountedFlow();

  constructor(
    private readonly surroundings: Surroundings,
    maxFlows: number,
    private readonly raw = false,
  ) {
    this.conversations = new Conversations(MEMORY_FACTOR * maxFlows);
    this.roles = new Roles(this.conversations, this.conntrack, surroundings);
    this.ties = new Ties(this.placement, this.conversations, surroundings);
  }

  set maxFlows(maxFlows: number) {
    this.conversations.limit = MEMORY_FACTOR * maxFlows;
  }

  /** How many conversations and conntrack tuples it remembers. */
  get size(): number {
    return this.conversations.size + this.conntrack.size;
  }

  /** Takes the conntrack events up to the end of a tick, before that tick's sightings. */
  translate(events: ArrayBuffer): Loss[] {
    const count = this.conntrack.apply(events);
    return count === 0 ? [] : [{ reason: 'conntrack_full', count, packets: 0, bytes: 0 }];
  }

  /** Calls `emit` at most once for each record. */
  count(
    batch: SightingBatch,
    standpoint: Standpoint,
    emit: (flow: CountedFlow) => void,
  ): { interfaces: InterfaceTraffic[]; losses: Loss[] } {
    const { conversations, surroundings, flow, raw } = this;
    const { time } = batch;
    const sightings = new Sightings(batch);
    const overflowed = this.place(sightings);
    for (const slot of conversations.active) this.roles.settle(slot, time);
    if (!raw) this.ties.find(sightings);
    this.link(sightings);

    const vantage = new Vantage(sightings, this.placement, conversations);
    for (const slot of conversations.active) {
      if (!this.measure(slot, sightings, vantage)) continue;
      this.describe(slot);
      if (!raw && isCarrier(flow, standpoint, surroundings)) continue;
      if (raw || !standpoint.amongPeers || owns(flow, standpoint, surroundings, time)) emit(flow);
    }

    const losses = overflowTotals(sightings, overflowed).map(({ protocol, bytes, packets }): Loss => {
      emit(Object.assign(new CountedFlow(), { overflow: true, protocol, clientBytes: bytes, clientPackets: packets }));
      return { reason: 'table_full', count: packets, packets, bytes };
    });
    return { interfaces: interfaceTraffic(sightings), losses };
  }

  /** Finds each record's conversation, under the tuple that the client sent. Gives the overflow records. */
  private place(sightings: Sightings): number[] {
    const { conversations, conntrack, placement, tuple } = this;
    const overflowed: number[] = [];
    conversations.begin(sightings.batch.time, sightings.count);
    placement.makeRoom(sightings.count);
    for (let record = 0; record < sightings.count; record++) {
      if (sightings.marks(record) & MARK_OVERFLOW) {
        placement.slot[record] = -1;
        overflowed.push(record);
        continue;
      }
      let farEnd = writeTuple(
        tuple,
        sightings.words,
        sightings.addressAt(record, FAR),
        sightings.port(record, FAR),
        sightings.addressAt(record, NEAR),
        sightings.port(record, NEAR),
        sightings.protocol(record) | (this.raw ? sightings.interfaceIndex(record) << 8 : 0),
      );
      const entry = conntrack.find(tuple);
      const clientEnd = entry < 0 ? 0 : conntrack.writeOriginal(entry, tuple);
      if (entry >= 0) farEnd ^= conntrack.clientEnd(entry) ^ clientEnd;

      const slot = conversations.meet(tuple);
      if (entry >= 0 && (conversations.get(slot, State.entry) < 0 || conntrack.isOpen(entry))) {
        conversations.set(slot, State.entry, entry);
        conversations.set(slot, State.entryClient, clientEnd);
      }
      const bySide = sightings.hints(record) & 3;
      if (bySide !== 0) {
        const byEnd = farEnd === 0 || bySide === 3 ? bySide : bySide ^ 3;
        const opened = sightings.opens(record) > 0 ? OPENED : 0;
        conversations.set(slot, State.hints, conversations.get(slot, State.hints) | byEnd | opened);
      }
      placement.slot[record] = slot;
      placement.farEnd[record] = farEnd;
    }
    return overflowed;
  }

  /** Lists each conversation's records, those of its aliases among them. */
  private link(sightings: Sightings): void {
    const { conversations, placement } = this;
    for (let record = sightings.count - 1; record >= 0; record--) {
      let slot = placement.slot[record];
      if (slot < 0) continue;
      if (conversations.has(slot, Flag.alias)) {
        const head = conversations.get(slot, State.head);
        conversations.activate(head);
        this.ties.passOn(slot, head);
        if (conversations.has(slot, Flag.flipped)) placement.farEnd[record] ^= 1;
        slot = head;
      }
      placement.next[record] = conversations.get(slot, State.firstRecord);
      conversations.set(slot, State.firstRecord, record);
    }
  }

  /** Fills in the flow's counters. False if there is nothing to count. */
  private measure(slot: number, sightings: Sightings, vantage: Vantage): boolean {
    const { conversations, flow } = this;
    const firstRecord = conversations.get(slot, State.firstRecord);
    if (firstRecord < 0) return false;
    const client = conversations.get(slot, State.clientEnd);
    vantage.measure(slot, client);
    flow.clientBytes = vantage.bytes;
    flow.clientPackets = vantage.packets;
    flow.connections = vantage.packets > 0 ? vantage.opens : 0;
    if (flow.connections > 0) {
      const repeats = conversations.get(slot, State.synSequence) === vantage.synSequence;
      if (repeats && conversations.has(slot, Flag.hasSyn)) flow.connections--;
      conversations.set(slot, State.synSequence, vantage.synSequence);
      conversations.mark(slot, Flag.hasSyn, true);
    }
    vantage.measure(slot, 1 - client);
    flow.serverBytes = vantage.bytes;
    flow.serverPackets = vantage.packets;
    flow.interface = sightings.interface(vantage.nearestRecord(slot, client)).name;
    flow.tcpFlags = 0;
    for (let record = firstRecord; record >= 0; record = this.placement.next[record]) {
      flow.tcpFlags |= sightings.tcpFlags(record);
    }
    return flow.clientPackets + flow.serverPackets > 0;
  }

  /** Fills in the flow's ends. */
  private describe(slot: number): void {
    const { conversations, flow } = this;
    const client = conversations.get(slot, State.clientEnd);
    const dialledAt = conversations.addressAt(slot, 1 - client);
    const translated = conversations.has(slot, Flag.translated);
    copyAddress(flow.addresses, CLIENT_AT, conversations.words, conversations.addressAt(slot, client));
    copyAddress(flow.addresses, DIALLED_AT, conversations.words, dialledAt);
    if (translated) copyAddress(flow.addresses, SERVER_AT, conversations.state, conversations.serverAt(slot));
    else copyAddress(flow.addresses, SERVER_AT, conversations.words, dialledAt);
    flow.masked = conversations.has(slot, Flag.masked);
    flow.protocol = conversations.protocol(slot);
    const ports = hasPorts(flow.protocol);
    flow.clientPort = ports ? conversations.port(slot, client) : 0;
    flow.dialledPort = ports ? conversations.port(slot, 1 - client) : 0;
    flow.serverPort = ports && translated ? conversations.get(slot, State.serverPort) : flow.dialledPort;
  }
}
