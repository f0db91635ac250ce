import type { ConntrackEvent, Endpoint } from '../../model/conntrack.js';
import type { InventoryRecord } from '../../model/inventory.js';
import { HINT_FAR_IS_CLIENT } from '../../model/sighting.js';
import type { MeteredInterface, SightingBatch } from '../../model/sighting.js';
import { writeConntrackEvents, writeSightings } from '../../model/sighting-writer.js';
import type { SightedEnd } from '../../model/sighting-writer.js';
import { TCP } from '../../model/transport.js';
import { CALLS, NODES, OUTSIDE, WORKLOADS } from './synthetic-shop.js';
import type { Call, Workload } from './synthetic-shop.js';

const INTERFACE = 1;
const INTERFACES = new Map<number, MeteredInterface>([[INTERFACE, { name: 'demo0', role: 'physical' }]]);
const [FIN, SYN, PSH, ACK] = [0x01, 0x02, 0x08, 0x10];
const MTU = 1500;
/** Each lane has ephemeral ports of its own, so that no two connections share a tuple. */
const PORTS_PER_LANE = 128;
/** The letters that Kubernetes makes name suffixes of. */
const SUFFIX_LETTERS = 'bcdfghjklmnpqrstvwxz2456789';

type Addresses = readonly [ipv4: string, ipv6: string];

/** A call has one lane for each connection that it keeps open. A lane holds one connection after another. */
const LANES = CALLS.flatMap((call) => Array.from({ length: call.connections }, (_, nth) => ({ call, nth })));

interface Connection {
  readonly id: number;
  readonly call: Call;
  readonly protocol: number;
  readonly client: Endpoint;
  readonly dialled: Endpoint;
  /** The backend, where a Service was dialled. */
  readonly server?: Endpoint;
  readonly opens: boolean;
  readonly closes: boolean;
}

/** How an invented cluster's names and addresses begin. */
export interface Looks {
  readonly names: string;
  readonly nodes: string;
  readonly pods: string;
  readonly services: string;
  readonly ipv6: string;
}

/** For the demo, whose rows stand alone. */
const LIFELIKE: Looks = { names: '', nodes: '10.0.0', pods: '10.244', services: '10.96.0', ipv6: 'fd00' };
/** For rows that may stand among real ones. The addresses are those kept for benchmarks and documentation. */
export const LABELLED: Looks = {
  names: 'synthetic-',
  nodes: '198.18.0',
  pods: '198.19',
  services: '198.18.96',
  ipv6: '2001:db8:ffff',
};

/** An invented cluster and its traffic. A second depends only on the seed and the time, so any can be asked for. */
export class SyntheticCluster {
  /** With no coverage records: no node has an agent, so each conversation counts where it is sighted. */
  readonly inventory: InventoryRecord[] = [];
  /** The pods of each workload, and the `nodes`. */
  private readonly hosts = new Map<string, Addresses[]>();
  private readonly services = new Map<string, Addresses>();

  constructor(
    private readonly seed: number,
    private readonly looks = LIFELIKE,
  ) {
    const nodes = NODES.map((_, i): Addresses => [`${looks.nodes}.${i + 11}`, `${looks.ipv6}:10::${i + 11}`]);
    this.hosts.set('nodes', nodes);
    NODES.forEach((node, i) => {
      const [name, zone] = [looks.names + node.name, looks.names + node.zone];
      const podCidrs = [`${looks.pods}.${i + 1}.0/24`, `${looks.ipv6}:244:${i + 1}::/64`];
      this.inventory.push({ type: 'node', id: `node/${name}`, name, zone, addresses: nodes[i], podCidrs });
    });
    Object.entries(WORKLOADS).forEach(([key, workload], n) => {
      this.addPods(key, workload, n);
      this.addService(key, workload, n);
    });
  }

  /** Each conversation once, as its client's packets arrive: before any Service's NAT. */
  second(time: number): SightingBatch {
    const sightings = this.connections(time).map((connection) => {
      const [far, near] = this.ends(connection, time);
      const opens = connection.protocol === TCP && connection.opens ? 1 : 0;
      const { protocol, id } = connection;
      return {
        interface: INTERFACE,
        protocol,
        far,
        near,
        hints: HINT_FAR_IS_CLIENT,
        opens,
        synSequence: opens * id,
      };
    });
    return { time, records: writeSightings(time, sightings), interfaces: INTERFACES, losses: [] };
  }

  /**
   * Opens every Service connection of that second, and closes those that end in it. A long connection
   * is opened again each second under the same id, so a reader may start at any time.
   */
  translations(time: number): ArrayBuffer {
    const translated = this.connections(time).filter(({ server }) => server);
    const events = (kind: ConntrackEvent['kind'], connections: Connection[]) =>
      connections.map(({ id, protocol, client, dialled, server }) => ({
        kind,
        id,
        protocol,
        client,
        dialled,
        server,
      }));
    const closing = translated.filter(({ closes }) => closes);
    return writeConntrackEvents([...events('opened', translated), ...events('closed', closing)]);
  }

  private addPods(key: string, { kind, replicas, service }: Workload, n: number): void {
    const { looks } = this;
    const [namespace, workload] = (looks.names + key).split('/');
    const suffix = (length: number, of: number) =>
      Array.from({ length }, (_, i) => SUFFIX_LETTERS[this.below(SUFFIX_LETTERS.length, n, of, i)]).join('');
    const pods = Array.from({ length: replicas }, (_, i) => {
      const node = (this.below(NODES.length, n) + i) % NODES.length;
      const addresses: Addresses = [
        `${looks.pods}.${node + 1}.${n + 10}`,
        `${looks.ipv6}:244:${node + 1}::${n + 10}`,
      ];
      const ending = {
        Deployment: `${suffix(9, -1)}-${suffix(5, i)}`,
        StatefulSet: i,
        DaemonSet: suffix(5, i),
        CronJob: `29000000-${suffix(5, i)}`,
      }[kind];
      this.inventory.push({
        type: 'pod',
        id: `pod/${key}/${i}`,
        start: 0,
        namespace,
        name: `${workload}-${ending}`,
        node: looks.names + NODES[node].name,
        workload,
        workloadKind: kind,
        labels: { 'app.kubernetes.io/name': workload },
        addresses,
        hostNetwork: false,
        ports: service ? [{ protocol: service.protocol, port: service.targetPort }] : [],
      });
      return addresses;
    });
    this.hosts.set(key, pods);
  }

  private addService(key: string, { service }: Workload, n: number): void {
    if (!service) return;
    const { looks } = this;
    const [namespace, name] = (looks.names + key).split('/');
    const { protocol, port, targetPort, type } = service;
    const inside: Addresses = [`${looks.services}.${n + 10}`, `${looks.ipv6}:96::${n + 10}`];
    const outside: Addresses = [`203.0.113.${n + 10}`, `2001:db8:113::${n + 10}`];
    const headless = type === 'headless';
    if (!headless) this.services.set(key, type === 'loadBalancer' ? outside : inside);
    const addresses = headless ? [] : [...inside, ...(type === 'loadBalancer' ? outside : [])];
    const id = `service/${key}`;
    this.inventory.push({
      type: 'service',
      id,
      start: 0,
      namespace,
      name,
      addresses,
      headless,
      ports: [{ protocol, port }],
    });
    for (const family of [0, 1]) {
      this.inventory.push({
        type: 'endpoints',
        id: `endpoints/${key}/${family}`,
        namespace,
        service: name,
        addresses: this.hostsOf(key).map((pod) => pod[family]),
        ports: [{ protocol, port: targetPort }],
      });
    }
  }

  private hostsOf(name: string): readonly Addresses[] {
    const outside = OUTSIDE[name];
    return outside ? [outside] : (this.hosts.get(name) ?? []);
  }

  private connections(time: number): Connection[] {
    return LANES.flatMap(({ call, nth }, lane) => {
      const { lifetime, burst } = call;
      if (burst && time % burst.period >= burst.seconds) return [];
      const clock = burst ? time : time + this.below(lifetime, lane);
      const turn = Math.floor(clock / lifetime);
      const family = call.ipv6Every && nth % call.ipv6Every === 0 ? 1 : 0;

      const clients = this.hostsOf(call.from);
      const visitor = 1 + this.below(254, lane, turn, 1);
      const from: Addresses =
        call.from === 'visitors'
          ? [`198.51.100.${visitor}`, `2001:db8:100:${visitor}::7`]
          : clients[nth % clients.length];
      const servers = this.hostsOf(call.to).filter((server) => server !== from);
      const service = call.port === undefined ? WORKLOADS[call.to].service : undefined;
      const serviceAddress = service && this.services.get(call.to)?.[family];
      // A Service picks a backend for each connection; a client that dials directly has one lane for each.
      const pick = serviceAddress ? this.below(servers.length, lane, turn, 2) : nth % servers.length;
      const server = { address: servers[pick][family], port: call.port ?? service?.targetPort ?? 0 };
      return {
        id: (turn * LANES.length + lane) >>> 0,
        call,
        protocol: call.protocol ?? service?.protocol ?? TCP,
        client: { address: from[family], port: 32_768 + lane * PORTS_PER_LANE + (turn % PORTS_PER_LANE) },
        ...(serviceAddress
          ? { dialled: { address: serviceAddress, port: service.port }, server }
          : { dialled: server }),
        opens: clock % lifetime === 0,
        closes: clock % lifetime === lifetime - 1,
      };
    });
  }

  private ends(
    { id, call, protocol, client, dialled, opens, closes }: Connection,
    time: number,
  ): SightedEnd[] {
    const wave = (period: number) => Math.sin(2 * Math.PI * (time / period + this.random(period)));
    const load = (1 + 0.3 * wave(300) + 0.15 * wave(47)) * (0.5 + this.random(id, time));
    const header = (client.address.includes(':') ? 40 : 20) + (protocol === TCP ? 32 : 8);
    const payloads = call.bytes.map((typical) => Math.ceil(typical * load));
    const segments = payloads.map((payload) => Math.ceil(payload / (MTU - header)));
    return [client, dialled].map((end, side) => {
      // A TCP end also acknowledges every second segment, and sends a SYN and a FIN.
      const control =
        protocol === TCP ? Math.ceil(segments[1 - side] / 2) + Number(opens) + Number(closes) : 0;
      const packets = segments[side] + control;
      const tcpFlags = protocol === TCP ? ACK | PSH | (opens ? SYN : 0) | (closes ? FIN : 0) : 0;
      return { ...end, packets, bytes: payloads[side] + packets * header, tcpFlags };
    });
  }

  /** In [0, 1), and always the same for the same seed and inputs. */
  private random(...inputs: number[]): number {
    let hash = 0x9e3779b9;
    for (const input of [this.seed, ...inputs]) {
      hash = Math.imul(hash ^ input, 0x85ebca6b);
      hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
      hash ^= hash >>> 16;
    }
    return (hash >>> 0) / 2 ** 32;
  }

  private below(limit: number, ...inputs: number[]): number {
    return Math.floor(this.random(...inputs) * limit);
  }
}
