import { Lab } from './lab.js';
import { podName } from './objects.js';
import { Talk } from './talks.js';

export const NETWORKS = {
  'a bridge, and routes between nodes': { network: 'bridge' },
  'routed veths': { network: 'routed' },
  'a bridge, and VXLAN on 8472': { network: 'bridge', vxlan: 8472 },
  'routed veths, and VXLAN on 4789': { network: 'routed', vxlan: 4789 },
};

const CLUSTER = {
  nodes: { node1: ['web', 'cache'], node2: ['db'] },
  services: {
    near: { backend: 'cache', port: 80, targetPort: 7010 },
    far: { backend: 'db', port: 80, targetPort: 7011 },
    self: { backend: 'web', port: 80, targetPort: 7012 },
    door: { backend: 'db', port: 443, targetPort: 7013, nodePort: 30_443 },
    'side-door': { backend: 'cache', port: 443, targetPort: 7014, nodePort: 30_444 },
    'near-host': { backend: 'cache', port: 80, targetPort: 7015 },
    'far-host': { backend: 'db', port: 80, targetPort: 7016 },
  },
};

function pod(side, host) {
  const fields = {
    kind: 'pod',
    namespace: 'shop',
    pod: podName(host),
    workload: host.name,
    workload_kind: 'Deployment',
  };
  return prefixed(side, { ...fields, address: host.addresses, node: host.node.name, zone: host.node.zone });
}
const node = (side, host) =>
  prefixed(side, { kind: 'node', workload: host.name, node: host.name, zone: host.zone });
const external = (side, host) => prefixed(side, { kind: 'external', address: host.addresses, workload: '' });

function prefixed(side, fields) {
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [`${side}_${name}`, value]));
}

/** Cases A1 to A6 on one network, each `{ title, talk, expected, enters }`. Their traffic can all run at once. */
export async function buildSituations(network) {
  const lab = await Lab.build({ ...network, ...CLUSTER });
  const { node1, node2, web, cache, db, outside } = lab.hosts;
  const identify = (side, host) => (host.node ? pod : host === outside ? external : node)(side, host);

  /** `via` is a Service's name; `at` the node whose node port is dialled. */
  function situation({ client, via, at, countedOn = node1, ...talk }) {
    const service = lab.services[via];
    if (service) {
      const dial = at ? { addresses: at.addresses, port: service.nodePort } : service;
      talk = { ...talk, server: service.backend, port: service.targetPort, dial };
    }
    const expected = {
      node: countedOn.name,
      ...identify('client', client),
      ...identify('server', talk.server),
      ...prefixed('service', service ? { namespace: 'shop', name: via, port: service.port } : { name: '' }),
    };
    // Long enough to cross a second's edge.
    return {
      talk: new Talk({ client, pause: 200, ...talk }),
      expected,
      enters: client.veth ?? (client === outside ? 'eth0' : undefined),
    };
  }

  const situations = {
    'A1: two pods on one node': { client: web, server: cache, port: 7001 },
    'A2: pods on two nodes': { client: web, server: db, port: 7002 },
    'A2: pods on two nodes, the other way': { client: db, server: web, port: 7003, countedOn: node2 },
    'A3: a ClusterIP with a local backend': { client: web, via: 'near' },
    'A3: a ClusterIP with a remote backend': { client: web, via: 'far' },
    'A3: a ClusterIP whose backend is the pod itself': { client: web, via: 'self' },
    'A4: an outside client at a NodePort, sent on to another node': {
      client: outside,
      via: 'door',
      at: node1,
    },
    'A4: an outside client at a NodePort with a local backend': {
      client: outside,
      via: 'side-door',
      at: node1,
    },
    'A5: a pod to the outside through masquerade': { client: web, server: outside, port: 7004 },
    'A6: a host process to a local pod, from the address of the pod network': {
      client: node1,
      server: web,
      port: 7005,
      from: node1.gateway,
    },
    'A6: a host process to a remote pod': { client: node1, server: db, port: 7006 },
    'A6: a host process to a remote pod, from the address of the pod network': {
      client: node1,
      server: db,
      port: 7007,
      from: node1.gateway,
    },
    'A6: a host process to a Service with a local backend': { client: node1, via: 'near-host' },
    'A6: a host process to a Service with a remote backend': { client: node1, via: 'far-host' },
    'A6: a host process to another node': { client: node1, server: node2, port: 7008 },
    'A6: a pod to a host process on another node': {
      client: db,
      server: node1,
      port: 7009,
      countedOn: node2,
    },
  };
  return {
    lab,
    situations: Object.entries(situations).map(([title, fields]) => ({ title, ...situation(fields) })),
  };
}
