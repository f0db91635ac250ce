import { formatAddress } from '../../model/address.js';
import type { FlowRows } from '../../model/flow-batch.js';
import { UNKNOWN } from '../../model/identity.js';
import type { DialledService, Identity } from '../../model/identity.js';
import { KeyTable } from '../../model/key-table.js';
import { hasPorts, TRANSPORTS } from '../../model/transport.js';

/** Two addresses, the protocol with the server's port, and a hash of the names. */
const KEY_WORDS = 10;
const [PORT_WORD, NAMES_WORD] = [8, 9];

/** All flows from one client to one port of one server. Its text is not yet safe for a terminal. */
export interface Conversation {
  readonly client: string;
  readonly server: string;
  readonly service: string;
  readonly transport: string;
  readonly bytes: number;
  readonly packets: number;
}

function nameOf({ kind, namespace, pod, workload, node }: Identity): string {
  if (kind === 'node') return `node/${workload || node}`;
  return pod || workload ? `${namespace}/${pod || workload}` : '';
}

function serviceName({ namespace, name, port }: DialledService): string {
  return name && `${namespace}/${name}:${port}`;
}

/** Hashes the text, not the object: an inventory update gives the same pod a new identity. */
class NameHashes<Named extends object> {
  private readonly known = new WeakMap<Named, number>();
  private last: Named | undefined;
  private lastHash = 0;

  constructor(
    private readonly name: (named: Named) => string,
    private readonly seed: number,
  ) {}

  of(named: Named): number {
    if (named === this.last) return this.lastHash;
    let hash = this.known.get(named);
    if (hash === undefined) {
      hash = Buffer.from(this.name(named)).reduce(
        (sum, byte) => Math.imul(sum ^ byte, 0x01000193),
        this.seed,
      );
      this.known.set(named, hash);
    }
    this.last = named;
    return (this.lastHash = hash);
  }
}

/** Sums rows by conversation in bounded memory. When it is full, it forgets the smaller half. */
export class Conversations {
  /** The most bytes that any one conversation may lack. 0 while the sums are exact. */
  maxShortfall = 0;
  private readonly table: KeyTable;
  private readonly key = new Int32Array(KEY_WORDS);
  /** Bytes, then packets, by slot. A free slot has -1 bytes. */
  private sums = new Float64Array(512);
  private readonly clients: Identity[] = [];
  private readonly servers: Identity[] = [];
  private readonly services: DialledService[] = [];
  private readonly clientHashes = new NameHashes(nameOf, 1);
  private readonly serverHashes = new NameHashes(nameOf, 2);
  private readonly serviceHashes = new NameHashes(serviceName, 3);

  constructor(maxSize: number) {
    this.table = new KeyTable(KEY_WORDS, maxSize);
  }

  add(flows: FlowRows): void {
    const { key, table } = this;
    const { count, client, server, service, protocol, serverPort } = flows;
    const { clientBytes, serverBytes, clientPackets, serverPackets } = flows;
    const clientIp = new Int32Array(flows.clientIp.buffer, flows.clientIp.byteOffset, count * 4);
    const serverIp = new Int32Array(flows.serverIp.buffer, flows.serverIp.byteOffset, count * 4);
    for (let row = 0; row < count; row++) {
      for (let i = 0; i < 4; i++) {
        key[i] = clientIp[row * 4 + i];
        key[4 + i] = serverIp[row * 4 + i];
      }
      key[PORT_WORD] = (protocol[row] << 16) | serverPort[row];
      key[NAMES_WORD] =
        this.clientHashes.of(client[row]) ^
        this.serverHashes.of(server[row]) ^
        this.serviceHashes.of(service[row]);
      const size = table.size;
      let slot = table.add(key);
      if (slot < 0 || table.size !== size) slot = this.open(slot, client[row], server[row], service[row]);
      this.sums[2 * slot] += clientBytes[row] + serverBytes[row];
      this.sums[2 * slot + 1] += clientPackets[row] + serverPackets[row];
    }
  }

  /** The largest by bytes, largest first. */
  top(count: number): Conversation[] {
    const { sums } = this;
    const best: number[] = [];
    for (let slot = 0; slot < this.table.end; slot++) {
      if (sums[2 * slot] < 0) continue;
      let place = best.length;
      while (place > 0 && sums[2 * best[place - 1]] < sums[2 * slot]) place--;
      if (place >= count) continue;
      best.splice(place, 0, slot);
      if (best.length > count) best.pop();
    }
    return best.map((slot) => this.describe(slot));
  }

  get size(): number {
    return this.table.size;
  }

  clear(): void {
    this.table.clear();
    this.maxShortfall = this.clients.length = this.servers.length = this.services.length = 0;
  }

  /** Starts the conversation in `key`, in the slot that the table gave it, or in a freed one if it gave none. */
  private open(slot: number, client: Identity, server: Identity, service: DialledService): number {
    if (slot < 0) {
      this.forgetSmallerHalf();
      slot = this.table.add(this.key);
    }
    if (2 * slot === this.sums.length) {
      const sums = new Float64Array(2 * this.sums.length);
      sums.set(this.sums);
      this.sums = sums;
    }
    this.sums[2 * slot] = this.sums[2 * slot + 1] = 0;
    this.clients[slot] = client;
    this.servers[slot] = server;
    this.services[slot] = service;
    return slot;
  }

  private forgetSmallerHalf(): void {
    const { sums, table } = this;
    const sizes = new Float64Array(table.size).map((_, slot) => sums[2 * slot]);
    const median = sizes.sort()[sizes.length >> 1];
    for (let slot = 0; slot < sizes.length; slot++) {
      if (sums[2 * slot] > median) continue;
      table.delete(slot);
      sums[2 * slot] = -1;
      this.clients[slot] = this.servers[slot] = UNKNOWN;
    }
    this.maxShortfall += median;
  }

  private describe(slot: number): Conversation {
    const key = this.table.keys.slice(slot * KEY_WORDS, (slot + 1) * KEY_WORDS);
    const [clientAddress, serverAddress] = [0, 16].map((at) => formatAddress(new Uint8Array(key.buffer), at));
    const [protocol, port] = [key[PORT_WORD] >> 16, key[PORT_WORD] & 0xffff];
    const overflow = clientAddress === '::' && serverAddress === '::';
    let server = nameOf(this.servers[slot]) || serverAddress;
    if (hasPorts(protocol)) server = server.includes(':') ? `[${server}]:${port}` : `${server}:${port}`;
    return {
      client: overflow ? '(overflow)' : nameOf(this.clients[slot]) || clientAddress,
      server: overflow ? '(overflow)' : server,
      service: serviceName(this.services[slot]),
      transport: TRANSPORTS[protocol],
      bytes: this.sums[2 * slot],
      packets: this.sums[2 * slot + 1],
    };
  }
}
