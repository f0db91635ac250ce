import { hash } from 'node:crypto';
import type { EndpointsRecord, InventoryRecord, PodRecord } from '../../model/inventory.js';
import { KeyTable } from '../../model/key-table.js';
import { type PodTemplate, templateText } from '../../model/packed-records.js';
import { TextPool } from './text-pool.js';

type EndpointsTemplate = Omit<EndpointsRecord, 'id' | 'addresses'>;

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const HEX = '0123456789abcdef';
/** Between the fields of a packed record. Only the last, a pod's name, can hold one. */
const SEPARATOR = '\n';
const FIELDS = 6;

/**
 * Records in numbered slots. A pod or an EndpointSlice is one short string, which refers to what it shares
 * with others: as objects, 150,000 pods would take more memory than the agent has.
 */
export class RecordStore {
  /** The fifth word is the number of the snapshot in which the record was last put. */
  private readonly ids = new KeyTable(4, Infinity, 5);
  private readonly stored: (string | InventoryRecord | undefined)[] = [];
  /** By slot: the ids that cannot be read back from their keys. */
  private readonly otherIds = new Map<number, string>();
  private readonly templates = new TextPool((text) => JSON.parse(text) as PodTemplate | EndpointsTemplate);
  private readonly nodes = new TextPool((text) => text);
  private readonly keyBytes = Buffer.alloc(16);
  private readonly key = new Int32Array(this.keyBytes.buffer);
  private keyId: string | undefined;
  private readonly idText = Buffer.alloc(36, '-');
  private snapshot = 0;

  get size(): number {
    return this.ids.size;
  }

  /** -1 if there is none. */
  find(id: string): number {
    return this.ids.find(this.keyOf(id));
  }

  /** The id must be free. Gives the slot. */
  add(record: InventoryRecord): number {
    const slot = this.ids.add(this.keyOf(record.id));
    this.ids.keys[slot * 5 + 4] = this.snapshot;
    const packs = record.type === 'pod' || record.type === 'endpoints';
    this.stored[slot] = packs ? this.pack(record) : record;
    if (packs && !UUID.test(record.id)) this.otherIds.set(slot, record.id);
    return slot;
  }

  delete(slot: number): void {
    this.release(slot);
    this.ids.delete(slot);
  }

  /** The slot must be in use. A packed record is a new object each time. */
  get(slot: number): InventoryRecord {
    const stored = this.stored[slot] as string | InventoryRecord;
    if (typeof stored !== 'string') return stored;
    const fields = stored.split(SEPARATOR);
    const template = this.templates.get(Number(fields[0]));
    const [id, addresses] = [this.idOf(slot), fields[1] === '' ? [] : fields[1].split(' ')];
    if (template.type === 'endpoints') return { ...template, id, addresses };
    const { type, namespace, workload, workloadKind, labels, hostNetwork, ports } = template;
    const name = [workload.slice(0, Number(fields[5])), fields.slice(FIELDS).join(SEPARATOR)].join('');
    const [node, start] = [this.nodes.get(Number(fields[2])), Number(fields[3])];
    const pod = {
      type,
      id,
      namespace,
      name,
      node,
      workload,
      workloadKind,
      labels,
      addresses,
      hostNetwork,
      ports,
      start,
    };
    return fields[4] === '' ? pod : { ...pod, end: Number(fields[4]) };
  }

  /** The same for a caller that keeps it. An EndpointSlice stays unpacked, so that its addresses share one. */
  share(slot: number): InventoryRecord {
    const record = this.get(slot);
    if (record.type !== 'endpoints') return record;
    this.release(slot);
    return (this.stored[slot] = record);
  }

  startSnapshot(): void {
    this.snapshot++;
  }

  /** The slots of the records that were not put since `startSnapshot`. */
  *leftOut(): Generator<number> {
    for (let slot = 0; slot < this.ids.end; slot++)
      if (this.stored[slot] !== undefined && this.ids.keys[slot * 5 + 4] !== this.snapshot) yield slot;
  }

  private release(slot: number): void {
    const stored = this.stored[slot];
    if (typeof stored === 'string') {
      const [template, , node] = stored.split(SEPARATOR, 3) as [string, string, string?];
      this.templates.release(Number(template));
      if (node !== undefined) this.nodes.release(Number(node));
    }
    this.stored[slot] = undefined;
    this.otherIds.delete(slot);
  }

  private idOf(slot: number): string {
    const other = this.otherIds.get(slot);
    if (other !== undefined) return other;
    const { keys } = this.ids;
    for (let i = 0, at = 0; i < 16; i++) {
      if (i === 4 || i === 6 || i === 8 || i === 10) at++;
      const byte = keys[slot * 5 + (i >> 2)] >> (8 * (i & 3));
      this.idText[at++] = HEX.charCodeAt((byte >> 4) & 15);
      this.idText[at++] = HEX.charCodeAt(byte & 15);
    }
    return this.idText.toString('latin1');
  }

  /** `join` makes one flat string, where `+` and `slice` would keep their operands alive. */
  private pack(record: PodRecord | EndpointsRecord): string {
    const addresses = record.addresses.filter((address) => !/\s/.test(address)).join(' ');
    if (record.type === 'endpoints') {
      const { type, namespace, service, ports } = record;
      const template: EndpointsTemplate = { type, namespace, service, ports };
      return [this.templates.hold(JSON.stringify(template)), addresses].join(SEPARATOR);
    }
    const { name, workload, start, end } = record;
    const [template, node] = [this.templates.hold(templateText(record)), this.nodes.hold(record.node)];
    const shared = name.startsWith(workload) ? workload.length : 0;
    return [template, addresses, node, start, end, shared, name.slice(shared)].join(SEPARATOR);
  }

  /** A UID is its own 128 bits. Any other id is known by as many of its digest. */
  private keyOf(id: string): Int32Array {
    if (id === this.keyId) return this.key;
    this.keyId = id;
    this.keyBytes.write(UUID.test(id) ? id.replaceAll('-', '') : hash('sha256', JSON.stringify(id)), 'hex');
    return this.key;
  }
}
