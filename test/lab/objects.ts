const HASH = '5d8f7c9b6';
const LONG_AGO = '2020-01-01T00:00:00Z';

export const podName = (host) => `${host.name}-${HASH}-x1`;

function nodeObject({ name, zone, addresses, podCidrs }) {
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name, uid: name, labels: { 'topology.kubernetes.io/zone': zone } },
    spec: { podCIDRs: Object.values(podCidrs) },
    status: { addresses: Object.values(addresses).map((address) => ({ type: 'InternalIP', address })) },
  };
}

/** Each pod is the one pod of a Deployment that has the host's name. */
function podObject(pod) {
  const owner = {
    apiVersion: 'apps/v1',
    kind: 'ReplicaSet',
    name: `${pod.name}-${HASH}`,
    uid: `set-${pod.name}`,
    controller: true,
  };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      name: podName(pod),
      namespace: 'shop',
      uid: `pod-${pod.name}`,
      creationTimestamp: LONG_AGO,
      labels: { 'pod-template-hash': HASH },
      ownerReferences: [owner],
    },
    spec: { nodeName: pod.node.name, containers: [{ name: 'main' }] },
    status: {
      phase: 'Running',
      startTime: LONG_AGO,
      podIPs: Object.values(pod.addresses).map((ip) => ({ ip })),
    },
  };
}

export function serviceObject({ name, addresses, port, targetPort, nodePort }) {
  return {
    apiVersion: 'v1',
    kind: 'Service',
    metadata: { name, namespace: 'shop' },
    spec: {
      type: nodePort ? 'NodePort' : 'ClusterIP',
      ipFamilyPolicy: 'RequireDualStack',
      clusterIP: addresses[4],
      clusterIPs: Object.values(addresses),
      ports: ['TCP', 'UDP'].map((protocol) => ({
        name: protocol.toLowerCase(),
        protocol,
        port,
        targetPort,
        nodePort,
      })),
    },
  };
}

export function sliceObject({ name, backend, targetPort }, family) {
  return {
    apiVersion: 'discovery.k8s.io/v1',
    kind: 'EndpointSlice',
    metadata: {
      name: `${name}-${family}`,
      namespace: 'shop',
      labels: { 'kubernetes.io/service-name': name },
    },
    addressType: `IPv${family}`,
    endpoints: [{ addresses: [backend.addresses[family]] }],
    ports: ['TCP', 'UDP'].map((protocol) => ({ name: protocol.toLowerCase(), protocol, port: targetPort })),
  };
}

/** What `kubectl get pods,services,endpointslices,nodes -A -o json` would print. A node that is left out has no agent. */
export function listOf(lab, { nodes = lab.nodes, pods = lab.pods } = {}) {
  const services = Object.values(lab.services)
    .flatMap((service) => [serviceObject(service), sliceObject(service, 4), sliceObject(service, 6)])
    .map((service) => ({
      ...service,
      metadata: { ...service.metadata, uid: service.metadata.name, creationTimestamp: LONG_AGO },
    }));
  return {
    apiVersion: 'v1',
    kind: 'List',
    items: [...nodes.map(nodeObject), ...pods.map(podObject), ...services],
  };
}
