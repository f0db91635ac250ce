// A cluster at the limits that Kubernetes supports, as full-size API objects. Each is made from its number alone.
import { hash } from 'node:crypto';
import { timestamp } from '../test/support/kubernetes.js';

export const NODES = 5000;
export const PODS = 150_000;
export const DEPLOYMENTS = 10_000;
/** Each has a pod on every node. The first two are on the host network. */
const DAEMON_SETS = ['kube-proxy', 'node-exporter', 'log-shipper'];
const DAEMON_PODS = DAEMON_SETS.length * NODES;
/** The pods below this number have no address of their own. */
export const HOST_PODS = 2 * NODES;
export const POD_LABELS = ['app.kubernetes.io/name', 'team'];

const TEAMS = ['payments', 'search', 'catalog', 'identity', 'shipping', 'analytics', 'messaging', 'billing'];
const ROLES = ['api', 'worker', 'gateway', 'indexer', 'scheduler', 'frontend', 'reconciler'];
const BORN = Math.floor(Date.now() / 1000) - 86_400;

const hex = (seed, length) => hash('sha256', seed).slice(0, length);
const uid = (seed) => hex(seed, 32).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);

export const nodeAddress = (n) => `172.20.${n >> 7}.${(n & 127) + 10}`;
export const nodeName = (n) => `ip-${nodeAddress(n).replaceAll('.', '-')}.eu-west-1.compute.internal`;
const zoneOf = (n) => `eu-west-1${'abc'[n % 3]}`;
const podPrefix = (n) => `10.${128 + (n >> 8)}.${n & 255}`;
const serviceAddress = (d) => `10.96.${1 + (d >> 7)}.${(d & 127) + 1}`;

/** Deployments have from 1 to 76 pods: many small ones and a few large. */
const firstPodOf = (d) =>
  DAEMON_PODS + d + Math.round((PODS - DAEMON_PODS - DEPLOYMENTS) * (d / DEPLOYMENTS) ** 6);
const deploymentOfPod = new Int32Array(PODS);
for (let d = 0; d < DEPLOYMENTS; d++) deploymentOfPod.fill(d, firstPodOf(d), firstPodOf(d + 1));
export const deploymentOf = (p) => (p < DAEMON_PODS ? undefined : deploymentOfPod[p]);

function workload(d) {
  const team = TEAMS[d % TEAMS.length];
  const name = `${team}-${ROLES[d % ROLES.length]}-${hex(`w${d}`, 6)}`;
  return { name, team, namespace: `${team}-prod-${d % 50}`, set: `${name}-${hex(`r${d}`, 10)}` };
}

/** What an agent should call pod `p`, of which `life` earlier ones have been replaced. */
export function truthOf(p, life = 0) {
  const [d, n] = [deploymentOf(p), p % NODES];
  const daemon = DAEMON_SETS[Math.floor(p / NODES)];
  const { name, team, namespace, set } =
    d === undefined ? { name: daemon, team: 'platform', namespace: 'kube-system', set: daemon } : workload(d);
  return {
    address:
      p < HOST_PODS ? nodeAddress(n) : `${podPrefix(n)}.${2 + Math.floor(p / NODES) + 30 * (life % 8)}`,
    namespace,
    pod: `${set}-${hex(`p${p}.${life}`, 5)}`,
    workload: name,
    workload_kind: d === undefined ? 'DaemonSet' : 'Deployment',
    node: nodeName(n),
    zone: zoneOf(n),
    labels: { 'app.kubernetes.io/name': name, team },
  };
}

const managed = (count) =>
  Object.fromEntries(range(0, count).map((i) => [`f:managedField${i}`, { '.': {} }]));
const [POD_FIELDS, OTHER_FIELDS] = [managed(90), managed(15)];

function metadata(kind, namespace, name, more) {
  const fieldsV1 = kind === 'Pod' ? POD_FIELDS : OTHER_FIELDS;
  return {
    name,
    namespace,
    uid: uid(`${kind}/${name}`),
    resourceVersion: '1',
    creationTimestamp: timestamp(BORN),
    managedFields: [
      { manager: 'kube-controller-manager', operation: 'Update', fieldsType: 'FieldsV1', fieldsV1 },
    ],
    ...more,
  };
}

const ownedBy = (kind, name) => [
  { apiVersion: 'apps/v1', kind, name, uid: uid(`${kind}/${name}`), controller: true },
];

export function pod(p, life = 0, born = BORN) {
  const truth = truthOf(p, life);
  const set = truth.pod.slice(0, -6);
  const at = timestamp(born);
  const labels = {
    ...truth.labels,
    'app.kubernetes.io/instance': `${truth.workload}-prod`,
    'app.kubernetes.io/version': `1.${set.length}.3`,
    'app.kubernetes.io/managed-by': 'Helm',
    'pod-template-hash': set.slice(-10),
  };
  const port = p < HOST_PODS ? 9100 + Math.floor(p / NODES) : 8080;
  const containers = ['main', 'proxy'].map((name, i) => ({
    name,
    image: `${truth.workload}/${name}:1.42.3`,
    ports: [{ name, containerPort: port + 7000 * i, protocol: 'TCP' }],
    env: range(0, 8).map((j) => ({ name: `SETTING_NUMBER_${j}`, value: `${truth.workload}-value-${j}` })),
    resources: { requests: { cpu: '100m', memory: '128Mi' }, limits: { memory: '512Mi' } },
    volumeMounts: [
      { name: 'access', readOnly: true, mountPath: '/var/run/secrets/kubernetes.io/serviceaccount' },
    ],
    readinessProbe: {
      httpGet: { path: '/ready', port, scheme: 'HTTP' },
      periodSeconds: 10,
      failureThreshold: 3,
    },
  }));
  const ownerReferences = ownedBy(deploymentOf(p) === undefined ? 'DaemonSet' : 'ReplicaSet', set);
  return {
    metadata: metadata('Pod', truth.namespace, truth.pod, {
      uid: uid(`p${p}.${life}`),
      creationTimestamp: at,
      labels,
      ownerReferences,
    }),
    spec: { nodeName: truth.node, hostNetwork: p < HOST_PODS, containers, restartPolicy: 'Always' },
    status: {
      phase: 'Running',
      conditions: [
        'PodReadyToStartContainers',
        'Initialized',
        'Ready',
        'ContainersReady',
        'PodScheduled',
      ].map((type) => ({ type, status: 'True', lastProbeTime: null, lastTransitionTime: at })),
      hostIP: nodeAddress(p % NODES),
      podIP: truth.address,
      podIPs: [{ ip: truth.address }],
      startTime: at,
      containerStatuses: containers.map(({ name, image }) => ({
        name,
        image,
        state: { running: { startedAt: at } },
        restartCount: 0,
        imageID: `${image}@sha256:${hex(image, 64)}`,
        containerID: `containerd://${hex(truth.pod + name, 64)}`,
      })),
    },
  };
}

function node(n) {
  const name = nodeName(n);
  const labels = {
    'kubernetes.io/hostname': name,
    'kubernetes.io/os': 'linux',
    'kubernetes.io/arch': 'amd64',
    'node.kubernetes.io/instance-type': 'm6i.4xlarge',
    'topology.kubernetes.io/region': 'eu-west-1',
    'topology.kubernetes.io/zone': zoneOf(n),
    ...Object.fromEntries(
      range(0, 8).map((i) => [`pool.example.com/trait-${i}`, `general-purpose-${n % 7}`]),
    ),
  };
  const images = range(0, 40).map((i) => ({
    names: [`image-${i}@sha256:${hex(`i${i}`, 64)}`],
    sizeBytes: 1e8,
  }));
  return {
    metadata: metadata('Node', undefined, name, { labels }),
    spec: { podCIDR: `${podPrefix(n)}.0/24`, podCIDRs: [`${podPrefix(n)}.0/24`] },
    status: {
      addresses: [
        { type: 'InternalIP', address: nodeAddress(n) },
        { type: 'Hostname', address: name },
      ],
      images,
    },
  };
}

function service(d) {
  const { name, namespace } = workload(d);
  const clusterIP = d % 20 === 0 ? 'None' : serviceAddress(d);
  const ports = [
    {
      name: 'http',
      protocol: 'TCP',
      port: 80,
      targetPort: 8080,
      nodePort: d % 50 === 1 ? 30_000 + (d - 1) / 50 : undefined,
    },
  ];
  const selector = { 'app.kubernetes.io/name': name };
  return {
    metadata: metadata('Service', namespace, name, { labels: selector }),
    spec: { clusterIP, clusterIPs: [clusterIP], ports, selector },
  };
}

/** `lives` has, by pod, how often it was replaced. */
export function endpointSlice(d, lives) {
  const { name, namespace } = workload(d);
  const endpoints = range(firstPodOf(d), firstPodOf(d + 1)).map((p) => {
    const truth = truthOf(p, lives[p]);
    return {
      addresses: [truth.address],
      conditions: { ready: true, serving: true, terminating: false },
      targetRef: { kind: 'Pod', namespace, name: truth.pod, uid: uid(`p${p}.${lives[p]}`) },
      nodeName: truth.node,
      zone: truth.zone,
    };
  });
  const labels = { 'kubernetes.io/service-name': name };
  const ports = [{ name: 'http', protocol: 'TCP', port: 8080 }];
  return {
    metadata: metadata('EndpointSlice', namespace, `${name}-x7k2p`, { labels }),
    addressType: 'IPv4',
    endpoints,
    ports,
  };
}

/** Each Deployment has two old ReplicaSets beside the one with pods. */
function replicaSet(i) {
  const { name, namespace, set } = workload(i % DEPLOYMENTS);
  const own = i < DEPLOYMENTS ? set : `${name}-${hex(`old${i}`, 10)}`;
  return {
    metadata: metadata('ReplicaSet', namespace, own, { ownerReferences: ownedBy('Deployment', name) }),
  };
}

/** By path: how many objects there are, and how to make one. */
export function collections(lives, born) {
  const deployment = (d) => ({ metadata: metadata('Deployment', workload(d).namespace, workload(d).name) });
  const daemonSet = (i) => ({ metadata: metadata('DaemonSet', 'kube-system', DAEMON_SETS[i]) });
  return {
    '/api/v1/pods': [PODS, (p) => pod(p, lives[p], born[p])],
    '/api/v1/nodes': [NODES, node],
    '/api/v1/services': [DEPLOYMENTS, service],
    '/apis/discovery.k8s.io/v1/endpointslices': [DEPLOYMENTS, (d) => endpointSlice(d, lives)],
    '/apis/apps/v1/replicasets': [3 * DEPLOYMENTS, replicaSet],
    '/apis/apps/v1/deployments': [DEPLOYMENTS, deployment],
    '/apis/apps/v1/daemonsets': [DAEMON_SETS.length, daemonSet],
  };
}
