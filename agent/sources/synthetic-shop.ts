// The invented shop that `weir demo` meters: what runs in it, and who calls whom.
import { TCP, UDP } from '../../model/transport.js';

export const NODES = ['a', 'b', 'c', 'a', 'b', 'c'].map((zone, i) => ({
  name: `demo-${i + 1}`,
  zone: `zone-${zone}`,
}));

export interface Workload {
  readonly kind: 'Deployment' | 'StatefulSet' | 'DaemonSet' | 'CronJob';
  readonly replicas: number;
  /** Its Service, which has the workload's name. */
  readonly service?: {
    readonly port: number;
    readonly targetPort: number;
    readonly protocol: number;
    readonly type?: 'headless' | 'loadBalancer';
  };
}

function serving(replicas: number, port: number, targetPort = port, protocol = TCP): Workload {
  return { kind: 'Deployment', replicas, service: { port, targetPort, protocol } };
}

function stateful(replicas: number, port: number, type?: 'headless'): Workload {
  return { kind: 'StatefulSet', replicas, service: { port, targetPort: port, protocol: TCP, type } };
}

/** By `namespace/name`. */
export const WORKLOADS: Readonly<Record<string, Workload>> = {
  'ingress/gateway': {
    kind: 'Deployment',
    replicas: 2,
    service: { port: 443, targetPort: 8443, protocol: TCP, type: 'loadBalancer' },
  },
  'shop/storefront': serving(3, 80, 8080),
  'shop/catalog': serving(3, 80, 8080),
  'shop/cart': serving(2, 80, 8080),
  'shop/checkout': serving(2, 80, 8080),
  'shop/mailer': { kind: 'Deployment', replicas: 1 },
  'billing/payments': serving(2, 443, 8443),
  'data/postgres': stateful(2, 5432),
  'data/redis': stateful(1, 6379),
  'data/kafka': stateful(3, 9092, 'headless'),
  'data/backup': { kind: 'CronJob', replicas: 1 },
  'monitoring/prometheus': stateful(1, 9090),
  'monitoring/log-shipper': { kind: 'DaemonSet', replicas: NODES.length },
  'kube-system/coredns': serving(2, 53, 53, UDP),
};

/** Servers on the internet, in the ranges kept for documentation. */
export const OUTSIDE: Readonly<Partial<Record<string, readonly [ipv4: string, ipv6: string]>>> = {
  'card-processor': ['192.0.2.20', '2001:db8:20::1'],
  'mail-relay': ['192.0.2.25', '2001:db8:25::1'],
  'object-store': ['192.0.2.80', '2001:db8:80::1'],
  'log-store': ['192.0.2.114', '2001:db8:114::1'],
  resolver: ['192.0.2.53', '2001:db8:53::1'],
};

export interface Call {
  /** A workload, `visitors` or `nodes`. */
  readonly from: string;
  /** A workload, an outside server or `nodes`. */
  readonly to: string;
  /** Dials this port on the server itself, and not its Service. */
  readonly port?: number;
  readonly protocol?: number;
  /** Open at a time, and how many seconds each lasts. */
  readonly connections: number;
  readonly lifetime: number;
  /** Payload that each connection carries in a typical second: from the client, from the server. */
  readonly bytes: readonly [number, number];
  /** Runs only in the first `seconds` of every `period`. */
  readonly burst?: { readonly seconds: number; readonly period: number };
  /** Every nth connection uses IPv6. */
  readonly ipv6Every?: number;
}

const backup = { seconds: 20, period: 120 };
const scrape = { seconds: 1, period: 15 };

// prettier-ignore
export const CALLS: readonly Call[] = [
  { from: 'visitors', to: 'ingress/gateway', connections: 60, lifetime: 4, bytes: [1800, 70_000], ipv6Every: 3 },
  { from: 'ingress/gateway', to: 'shop/storefront', connections: 12, lifetime: 60, bytes: [8000, 330_000] },
  { from: 'shop/storefront', to: 'shop/catalog', connections: 9, lifetime: 45, bytes: [4000, 160_000], ipv6Every: 1 },
  { from: 'shop/storefront', to: 'shop/cart', connections: 6, lifetime: 45, bytes: [3000, 12_000] },
  { from: 'shop/storefront', to: 'shop/checkout', connections: 3, lifetime: 2, bytes: [2500, 1800] },
  { from: 'shop/catalog', to: 'data/postgres', connections: 6, lifetime: 600, bytes: [6000, 240_000] },
  { from: 'shop/catalog', to: 'data/redis', connections: 3, lifetime: 900, bytes: [9000, 110_000] },
  { from: 'shop/cart', to: 'data/redis', connections: 2, lifetime: 900, bytes: [14_000, 30_000] },
  { from: 'shop/checkout', to: 'data/postgres', connections: 2, lifetime: 600, bytes: [5000, 2000] },
  { from: 'shop/checkout', to: 'billing/payments', connections: 2, lifetime: 1, bytes: [2200, 4600] },
  { from: 'shop/checkout', to: 'data/kafka', connections: 4, lifetime: 1800, bytes: [18_000, 400] },
  { from: 'shop/mailer', to: 'data/kafka', connections: 3, lifetime: 1800, bytes: [500, 22_000] },
  { from: 'data/kafka', to: 'data/kafka', connections: 6, lifetime: 3600, bytes: [900, 24_000] },
  { from: 'billing/payments', to: 'card-processor', port: 443, connections: 2, lifetime: 2, bytes: [1900, 4200] },
  { from: 'shop/mailer', to: 'mail-relay', port: 587, connections: 1, lifetime: 3, bytes: [26_000, 900], ipv6Every: 1 },
  { from: 'data/backup', to: 'data/postgres', connections: 1, lifetime: 20, bytes: [300, 9e6], burst: backup },
  { from: 'data/backup', to: 'object-store', port: 443, connections: 2, lifetime: 20, bytes: [2e6, 600], burst: backup },
  { from: 'monitoring/log-shipper', to: 'log-store', port: 443, connections: 6, lifetime: 300, bytes: [35_000, 300] },
  { from: 'monitoring/prometheus', to: 'nodes', port: 9100, connections: 6, lifetime: 1, bytes: [350, 80_000], burst: scrape },
  { from: 'nodes', to: 'shop/storefront', port: 8080, connections: 3, lifetime: 1, bytes: [120, 160], burst: scrape },
  { from: 'shop/storefront', to: 'kube-system/coredns', connections: 6, lifetime: 1, bytes: [60, 150] },
  { from: 'billing/payments', to: 'kube-system/coredns', connections: 2, lifetime: 1, bytes: [60, 150] },
  { from: 'kube-system/coredns', to: 'resolver', port: 53, protocol: UDP, connections: 2, lifetime: 1, bytes: [50, 130] },
];
