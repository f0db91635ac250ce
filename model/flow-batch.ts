import { ADDRESS_BYTES } from './address.js';
import type { DialledService, Identity } from './identity.js';
import type { Loss } from './loss.js';

/** How NAT rewrote the rows where `translated` is 1: whom the client dialled, and whom the server saw. */
export class NatColumns {
  readonly translated: Uint8Array;
  readonly dialledIp: Uint8Array;
  readonly dialledPort: Uint16Array;
  readonly maskedIp: Uint8Array;
  readonly maskedPort: Uint16Array;

  constructor(capacity: number) {
    this.translated = new Uint8Array(capacity);
    this.dialledIp = new Uint8Array(capacity * ADDRESS_BYTES);
    this.dialledPort = new Uint16Array(capacity);
    this.maskedIp = new Uint8Array(capacity * ADDRESS_BYTES);
    this.maskedPort = new Uint16Array(capacity);
  }
}

/** The rows of `flows` for one second, column by column. Only the first `count` of each are rows. */
export class FlowRows {
  count = 0;
  /** False where the source cannot see them: `tcp_flags` is then NULL. */
  hasTcpFlags = true;
  /** 16 bytes a row. Both are `::` in an overflow row. */
  readonly clientIp: Uint8Array;
  readonly serverIp: Uint8Array;
  readonly clientPort: Uint16Array;
  readonly serverPort: Uint16Array;
  readonly protocol: Uint8Array;
  readonly clientBytes: Float64Array;
  readonly clientPackets: Float64Array;
  readonly serverBytes: Float64Array;
  readonly serverPackets: Float64Array;
  /** All flags seen, from both ends. Has a meaning only where the protocol is TCP, as has `connections`. */
  readonly tcpFlags: Uint8Array;
  /** Connections that the client tried to open. A repeated SYN is not another. */
  readonly connections: Uint16Array;
  readonly interface: string[];
  readonly client: Identity[];
  readonly server: Identity[];
  readonly service: DialledService[];
  /** Absent in a second with no NAT. */
  nat: NatColumns | undefined;

  constructor(readonly capacity: number) {
    this.clientIp = new Uint8Array(capacity * ADDRESS_BYTES);
    this.serverIp = new Uint8Array(capacity * ADDRESS_BYTES);
    this.clientPort = new Uint16Array(capacity);
    this.serverPort = new Uint16Array(capacity);
    this.protocol = new Uint8Array(capacity);
    this.clientBytes = new Float64Array(capacity);
    this.clientPackets = new Float64Array(capacity);
    this.serverBytes = new Float64Array(capacity);
    this.serverPackets = new Float64Array(capacity);
    this.tcpFlags = new Uint8Array(capacity);
    this.connections = new Uint16Array(capacity);
    this.interface = new Array<string>(capacity);
    this.client = new Array<Identity>(capacity);
    this.server = new Array<Identity>(capacity);
    this.service = new Array<DialledService>(capacity);
  }
}

/** What crossed one interface, tunnel headers included, whether or not `flows` counts it there. */
export interface InterfaceTraffic {
  readonly interface: string;
  readonly direction: 'receive' | 'transmit';
  readonly transport: string;
  readonly bytes: number;
  readonly packets: number;
}

/**
 * One finished tick. Nobody changes it while a sink has it. Seconds mostly ascend, but a
 * clock step or a disordered capture can repeat one or go back; the batches then add up.
 */
export interface FlowBatch {
  /** Start of the second, in Unix seconds. */
  readonly time: number;
  readonly cluster: string;
  readonly node: string;
  readonly flows: FlowRows;
  readonly interfaces: readonly InterfaceTraffic[];
  readonly losses: readonly Loss[];
}
