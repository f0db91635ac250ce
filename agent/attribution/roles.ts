import { isIPv4At } from '../../model/address.js';
import { hasPorts } from '../../model/transport.js';
import type { ConntrackTable } from './conntrack-table.js';
import { type Conversations, Evidence, Flag, OPENED, State } from './conversations.js';
import type { Surroundings } from './surroundings.js';

/** More than any port. */
const DECLARED = 65_536;

function isGroupAddress(words: Int32Array, at: number): boolean {
  return isIPv4At(words, at) ? (words[at + 3] & 255) >= 224 : (words[at] & 255) === 255;
}

/** Says which end of a conversation is its client, and whom it really reaches. */
export class Roles {
  constructor(
    private readonly conversations: Conversations,
    private readonly conntrack: ConntrackTable,
    private readonly surroundings: Surroundings,
  ) {}

  /** Weighs what the batch showed of an active conversation against what was known before. */
  settle(slot: number, time: number): void {
    const { conversations, conntrack } = this;
    const hints = conversations.get(slot, State.hints);
    const found = conversations.get(slot, State.entry);
    const entry = found >> 1;
    // A new connection on an old pair of ports need not go where the last one went.
    if (hints & OPENED) conversations.mark(slot, Flag.translated | Flag.masked | Flag.alias, false);

    const actor = hints & 3;
    if (entry >= 0 && conntrack.isTranslated(entry)) {
      const [at, port] = [conntrack.serverAt(entry), conntrack.serverPort(entry)];
      conversations.translate(
        slot,
        conntrack.words,
        at,
        port,
        conntrack.maskedPort(entry),
        conntrack.isMasked(entry),
      );
      if (conntrack.isMasked(entry)) conversations.mask(slot, conntrack.words, conntrack.maskedAt(entry));
      this.decide(slot, found & 1, Evidence.conntrack);
    } else if (actor === 1 || actor === 2) {
      this.decide(slot, actor >> 1, Evidence.handshake);
    } else if (entry >= 0) {
      conversations.mark(slot, Flag.translated | Flag.masked, false);
      if (conversations.get(slot, State.evidence) === Evidence.handshake) return;
      this.decide(slot, found & 1, Evidence.conntrack);
    } else if (conversations.get(slot, State.evidence) === Evidence.ports) {
      if (!conversations.has(slot, Flag.translated))
        this.decide(slot, this.clientByPorts(slot, time), Evidence.ports);
    }
  }

  private decide(slot: number, clientEnd: number, evidence: number): void {
    this.conversations.set(slot, State.clientEnd, clientEnd);
    this.conversations.set(slot, State.evidence, evidence);
  }

  /** Rests on the tuple and the inventory alone, so every node gets the same answer. */
  private clientByPorts(slot: number, time: number): number {
    return this.servingScore(slot, 0, time) > this.servingScore(slot, 1, time) ? 1 : 0;
  }

  /** A multicast address outweighs a declared port, and that a lower port: well-known ones are below ephemeral. */
  servingScore(slot: number, end: number, time: number): number {
    const { conversations, surroundings } = this;
    const { words } = conversations;
    const at = conversations.addressAt(slot, end);
    const port = conversations.port(slot, end);
    if (isGroupAddress(words, at)) return 2 * DECLARED;
    if (surroundings.isEmpty) return -port;
    const protocol = conversations.protocol(slot);
    return (
      (hasPorts(protocol) && surroundings.declares(words, at, protocol, port, time) ? DECLARED : 0) - port
    );
  }
}
