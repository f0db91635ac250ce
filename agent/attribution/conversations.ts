import { KeyTable } from '../../model/key-table.js';
import { copyAddress, grown, PORTS_AT, PROTOCOL_AT, TUPLE_WORDS } from './tuple.js';

/** How long a packet can wait inside a node between two interfaces: three unanswered ARP requests. */
export const TRANSIT_SECONDS = 3;
/** A silent conversation keeps its roles this long, while there is room. */
const MEMORY_SECONDS = 300;
const SWEEP_SECONDS = 32;

/** Word offsets in a conversation's state. Those up to `hints` are of the current batch alone. */
export const State = {
  round: 0,
  /** The first of its records, or -1. */
  firstRecord: 1,
  /** Its conntrack entry, or -1, and the client's end by that entry. */
  entry: 2,
  entryClient: 3,
  /** A bit for each end that was seen to act as the client, and OPENED. */
  hints: 4,
  lastSeen: 5,
  /** When it began, or last broke a silence. */
  activeSince: 6,
  clientEnd: 7,
  evidence: 8,
  flags: 9,
  /** A pair, by end: the point where that end's packets are counted, or 0, and when that last saw one. */
  point: 10,
  pointSeen: 12,
  synSequence: 14,
  /** With ALIAS: the conversation of which this is a view from behind a NAT. */
  head: 15,
  /** With TRANSLATED: the real server. */
  serverPort: 16,
  server: 17,
} as const;
const STATE_WORDS = 21;

/** In `hints`: a SYN was seen. */
export const OPENED = 4;

export const Flag = {
  inUse: 1,
  hasSyn: 2,
  translated: 4,
  masked: 8,
  alias: 16,
  /** The alias's end 0 is the head's end 1. */
  flipped: 32,
  /** The alias is the tuple on the server's side of the NAT. */
  tail: 64,
} as const;

/** What attribution remembers of each conversation, under the tuple that its client sent. */
export class Conversations {
  /** The conversations of the current batch. */
  readonly active: number[] = [];
  /** Replaced when the table grows. */
  state: Int32Array = new Int32Array(0);
  /** `begin` keeps it within `limit`, or within one batch where that is larger. */
  private readonly tuples = new KeyTable(TUPLE_WORDS, Infinity);
  private round = 0;
  private time = 0;
  private sweptAt = 0;

  constructor(public limit: number) {}

  get size(): number {
    return this.tuples.size;
  }

  /** The tuples, at `addressAt`. */
  get words(): Int32Array {
    return this.tuples.keys;
  }

  /** Starts a batch of that many records. */
  begin(time: number, records: number): void {
    this.round++;
    this.time = time | 0;
    this.active.length = 0;
    const crowded = this.size + records > this.limit;
    if (crowded || this.age(this.sweptAt) >= SWEEP_SECONDS) {
      this.sweep(crowded ? (this.limit * 3) / 4 - records : Infinity);
    }
  }

  /** Finds or adds a conversation, and makes it active. */
  meet(tuple: Int32Array): number {
    const before = this.tuples.size;
    const slot = this.tuples.add(tuple);
    if (this.tuples.size > before) {
      const state = (this.state = grown(this.state, (slot + 1) * STATE_WORDS));
      for (let at = slot * STATE_WORDS, end = at + STATE_WORDS; at < end; at++) state[at] = 0;
      this.set(slot, State.flags, Flag.inUse);
      this.set(slot, State.activeSince, this.time);
    }
    this.activate(slot);
    return slot;
  }

  activate(slot: number): void {
    if (this.get(slot, State.round) === this.round) return;
    if (this.since(slot, State.lastSeen) > TRANSIT_SECONDS) this.stamp(slot, State.activeSince);
    this.stamp(slot, State.lastSeen);
    this.set(slot, State.round, this.round);
    this.set(slot, State.firstRecord, -1);
    this.set(slot, State.entry, -1);
    this.set(slot, State.hints, 0);
    this.active.push(slot);
  }

  get(slot: number, field: number): number {
    return this.state[slot * STATE_WORDS + field];
  }

  set(slot: number, field: number, value: number): void {
    this.state[slot * STATE_WORDS + field] = value;
  }

  has(slot: number, flag: number): boolean {
    return (this.get(slot, State.flags) & flag) !== 0;
  }

  mark(slot: number, flags: number, on: boolean): void {
    const before = this.get(slot, State.flags);
    this.set(slot, State.flags, on ? before | flags : before & ~flags);
  }

  /** Sets a field to the batch's second. */
  stamp(slot: number, field: number): void {
    this.set(slot, field, this.time);
  }

  /** Seconds between a stamp and the batch, whichever came first. */
  since(slot: number, field: number): number {
    return this.age(this.get(slot, field));
  }

  addressAt(slot: number, end: number): number {
    return slot * TUPLE_WORDS + 4 * end;
  }

  port(slot: number, end: number): number {
    return (this.words[slot * TUPLE_WORDS + PORTS_AT] >>> (16 * end)) & 0xffff;
  }

  protocol(slot: number): number {
    return this.words[slot * TUPLE_WORDS + PROTOCOL_AT] & 255;
  }

  /** Where in `state` the real server's address starts. */
  serverAt(slot: number): number {
    return slot * STATE_WORDS + State.server;
  }

  translate(slot: number, words: Int32Array, serverAt: number, serverPort: number, masked: boolean): void {
    copyAddress(this.state, this.serverAt(slot), words, serverAt);
    this.set(slot, State.serverPort, serverPort);
    this.mark(slot, Flag.translated, true);
    this.mark(slot, Flag.masked, masked);
  }

  private age(stamp: number): number {
    return Math.abs((this.time - stamp) | 0);
  }

  /** Forgets the long silent, and then the next most silent until at most `keep` are left. */
  private sweep(keep: number): void {
    this.sweptAt = this.time;
    const { end } = this.tuples;
    const byAge = new Int32Array(MEMORY_SECONDS);
    for (let slot = 0; slot < end; slot++) {
      const age = this.since(slot, State.lastSeen);
      if (this.has(slot, Flag.inUse) && age < MEMORY_SECONDS) byAge[age]++;
    }
    let tooOld = 0;
    for (let kept = 0; tooOld < MEMORY_SECONDS && (kept += byAge[tooOld]) <= keep; ) tooOld++;
    for (let slot = 0; slot < end; slot++) {
      if (!this.has(slot, Flag.inUse) || this.since(slot, State.lastSeen) < tooOld) continue;
      this.set(slot, State.flags, 0);
      this.tuples.delete(slot);
    }
    for (let slot = 0; slot < end; slot++) {
      if (this.has(slot, Flag.alias) && !this.has(this.get(slot, State.head), Flag.inUse)) {
        this.mark(slot, Flag.alias, false);
      }
    }
  }
}
