import type {
  CoverageRecord,
  EndpointsRecord,
  InventoryChange,
  InventoryRecord,
  NodeRecord,
  PodRecord,
  ServiceRecord,
} from '../../model/inventory.js';
import { AddressBook, RangeBook } from './address-book.js';

export type Holder = PodRecord | NodeRecord | ServiceRecord | EndpointsRecord;

export function portKey(protocol: number, port: number): number {
  return (protocol << 16) | port;
}

function changeList<Key, Value>(lists: Map<Key, Value[]>, key: Key, value: Value, add: boolean): void {
  const list = (lists.get(key) ?? []).filter((other) => other !== value);
  if (add) list.push(value);
  if (list.length > 0) lists.set(key, list);
  else lists.delete(key);
}

/** The inventory's records, by everything that a flow is looked up by. It holds what the feed does, and no more. */
export class InventoryIndex {
  readonly byAddress = new AddressBook<Holder>();
  readonly byPodCidr = new RangeBook<NodeRecord>();
  readonly nodes = new Map<string, NodeRecord>();
  /** By node. */
  readonly coverage = new Map<string, CoverageRecord>();
  readonly hostNetworkPods = new Map<string, PodRecord[]>();
  /** By `portKey`. */
  readonly nodePorts = new Map<number, ServiceRecord[]>();
  /** By `NAMESPACE/NAME`. */
  readonly headless = new Map<string, ServiceRecord[]>();
  private readonly records = new Map<string, InventoryRecord>();

  get size(): number {
    return this.records.size + this.byAddress.size;
  }

  apply({ replace, put, remove }: InventoryChange): void {
    const gone = replace ? [...this.records.values()].filter(({ type }) => type !== 'coverage') : [];
    for (const { id } of gone) this.remove(id);
    for (const id of remove) this.remove(id);
    for (const record of put) {
      this.remove(record.id);
      this.records.set(record.id, record);
      this.change(record, true);
    }
  }

  private remove(id: string): void {
    const record = this.records.get(id);
    if (record) this.change(record, false);
    this.records.delete(id);
  }

  /** A newer operator may send a type of record that is not known here. */
  private change(record: InventoryRecord, add: boolean): void {
    switch (record.type) {
      case 'coverage':
        if (add) this.coverage.set(record.node, record);
        else this.coverage.delete(record.node);
        return;
      case 'node':
        if (add) this.nodes.set(record.name, record);
        else this.nodes.delete(record.name);
        this.byPodCidr.change(record.podCidrs, record, add);
        break;
      case 'pod':
        if (record.hostNetwork && record.ports.length > 0)
          changeList(this.hostNetworkPods, record.node, record, add);
        break;
      case 'service':
        if (record.headless) changeList(this.headless, `${record.namespace}/${record.name}`, record, add);
        for (const { protocol, nodePort } of record.ports) {
          if (nodePort) changeList(this.nodePorts, portKey(protocol, nodePort), record, add);
        }
        break;
      case 'endpoints':
        break;
      default:
        return;
    }
    this.byAddress.change(record.addresses, record, add);
  }
}
