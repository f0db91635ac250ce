import { ADDRESS_BYTES } from '../../model/address.js';
import type { FlowBatch } from '../../model/flow-batch.js';
import type { DialledService, Identity } from '../../model/identity.js';
import { TCP, TRANSPORTS } from '../../model/transport.js';
import { RowBinaryWriter, setUint64 } from './row-binary.js';

const STAMP = ['time', 'stored_at', 'cluster', 'node'];
const IDENTITY = ['kind', 'namespace', 'pod', 'workload', 'workload_kind', 'node', 'zone', 'labels'];

/** In the order of encoding. A column that is not named gets its default, so a newer schema takes these rows. */
export const COLUMNS = {
  flows: [
    ...STAMP,
    ...['interface', 'protocol', 'transport', 'client_ip', 'server_ip', 'client_port', 'server_port'],
    ...['client_bytes', 'client_packets', 'server_bytes', 'server_packets', 'tcp_flags', 'connections'],
    ...IDENTITY.map((field) => `client_${field}`),
    ...IDENTITY.map((field) => `server_${field}`),
    ...['service_namespace', 'service_name', 'service_port'],
  ],
  interface_traffic: [...STAMP, 'interface', 'direction', 'transport', 'bytes', 'packets'],
  losses: [...STAMP, 'reason', 'count', 'packets', 'bytes'],
};

export type Table = keyof typeof COLUMNS;

/** From `client_ip` to `connections`, at their longest. */
const NUMBERS_BYTES = 2 * ADDRESS_BYTES + 2 * 2 + 4 * 8 + 2 + 5;

/** Interfaces come and go with pods. Past this many names the cache starts again. */
const MAX_NAMES = 4096;

/** Turns batches into RowBinary. Text is encoded once, and from then on copied. */
export class RowEncoder {
  private readonly scratch = new RowBinaryWriter();
  private readonly identities = new WeakMap<Identity, Uint8Array>();
  private readonly services = new WeakMap<DialledService, Uint8Array>();
  private readonly names = new Map<string, Uint8Array>();
  private readonly protocols = TRANSPORTS.map((name, number) =>
    this.scratch.uint8(number).string(name).take(),
  );

  /** The columns that every row of a batch begins with. */
  stamp({ time, cluster, node }: FlowBatch, storedAt: number): Uint8Array {
    return this.scratch.uint32(time).uint32(storedAt).raw(this.name(cluster)).raw(this.name(node)).take();
  }

  /** Writes the rows from `from` up to `to`. */
  flows(out: RowBinaryWriter, stamp: Uint8Array, { flows }: FlowBatch, from: number, to: number): void {
    const { clientIp, serverIp } = flows;
    const clientIps = new DataView(clientIp.buffer, clientIp.byteOffset);
    const serverIps = new DataView(serverIp.buffer, serverIp.byteOffset);
    for (let row = from; row < to; row++) {
      const name = this.name(flows.interface[row]);
      const protocol = this.protocols[flows.protocol[row]];
      const client = this.identity(flows.client[row]);
      const server = this.identity(flows.server[row]);
      const service = this.service(flows.service[row]);
      out.reserve(
        stamp.length +
          name.length +
          protocol.length +
          NUMBERS_BYTES +
          client.length +
          server.length +
          service.length,
      );
      const { bytes, view } = out;
      let at = copy(bytes, out.length, stamp);
      at = copy(bytes, at, name);
      at = copy(bytes, at, protocol);
      for (let i = 0; i < ADDRESS_BYTES; i += 4) {
        view.setInt32(at + i, clientIps.getInt32(row * ADDRESS_BYTES + i, true), true);
        view.setInt32(at + ADDRESS_BYTES + i, serverIps.getInt32(row * ADDRESS_BYTES + i, true), true);
      }
      at += 2 * ADDRESS_BYTES;
      view.setUint16(at, flows.clientPort[row], true);
      view.setUint16(at + 2, flows.serverPort[row], true);
      setUint64(view, at + 4, flows.clientBytes[row]);
      setUint64(view, at + 12, flows.clientPackets[row]);
      setUint64(view, at + 20, flows.serverBytes[row]);
      setUint64(view, at + 28, flows.serverPackets[row]);
      at += 36;
      // A Nullable is the byte 1, or the byte 0 and the value.
      if (flows.protocol[row] === TCP) {
        bytes[at] = bytes[at + 2] = 0;
        bytes[at + 1] = flows.tcpFlags[row];
        view.setUint32(at + 3, flows.connections[row], true);
        at += 7;
      } else {
        bytes[at] = bytes[at + 1] = 1;
        at += 2;
      }
      at = copy(bytes, at, client);
      at = copy(bytes, at, server);
      out.length = copy(bytes, at, service);
    }
  }

  interfaces(out: RowBinaryWriter, stamp: Uint8Array, { interfaces }: FlowBatch): void {
    for (const row of interfaces) {
      out
        .raw(stamp)
        .raw(this.name(row.interface))
        .raw(this.name(row.direction))
        .raw(this.name(row.transport));
      out.uint64(row.bytes).uint64(row.packets);
    }
  }

  losses(out: RowBinaryWriter, stamp: Uint8Array, { losses }: FlowBatch): void {
    for (const { reason, count, packets, bytes } of losses) {
      out.raw(stamp).string(reason).uint64(count).uint64(packets).uint64(bytes);
    }
  }

  /** Has a writer of its own, since it is called in the middle of a `stamp`. */
  private name(name: string): Uint8Array {
    let encoded = this.names.get(name);
    if (!encoded) {
      if (this.names.size >= MAX_NAMES) this.names.clear();
      this.names.set(name, (encoded = new RowBinaryWriter(32).string(name).take()));
    }
    return encoded;
  }

  private identity(identity: Identity): Uint8Array {
    let encoded = this.identities.get(identity);
    if (!encoded) {
      const { kind, namespace, pod, workload, workloadKind, node, zone } = identity;
      for (const text of [kind, namespace, pod, workload, workloadKind, node, zone])
        this.scratch.string(text);
      const labels = Object.entries(identity.labels);
      this.scratch.count(labels.length);
      for (const [key, value] of labels) this.scratch.string(key).string(value);
      this.identities.set(identity, (encoded = this.scratch.take()));
    }
    return encoded;
  }

  private service(service: DialledService): Uint8Array {
    let encoded = this.services.get(service);
    if (!encoded) {
      encoded = this.scratch.string(service.namespace).string(service.name).uint16(service.port).take();
      this.services.set(service, encoded);
    }
    return encoded;
  }
}

/** Gives where the copy ends. For a few bytes a loop is cheaper than the call to `set`. */
function copy(target: Uint8Array, at: number, source: Uint8Array): number {
  const { length } = source;
  if (length > 12) target.set(source, at);
  else for (let i = 0; i < length; i++) target[at + i] = source[i];
  return at + length;
}
