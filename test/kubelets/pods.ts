import { readdirSync, readFileSync } from 'node:fs';
import { Host, PEER } from '../lab/host.js';
import { eventually } from '../support/wait.js';

export const IMAGE = { repository: 'localhost/weir', tag: 'test', pullPolicy: 'Never' };

/** This machine's id for the first process of a pod's container, which a test knows by its cgroup. */
export function processOf(pod) {
  const id = pod.status.containerStatuses[0].containerID.split('//')[1];
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const pid = pids.find((pid) => {
    try {
      const first = /^NSpid:.*\s1$/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));
      return first && readFileSync(`/proc/${pid}/cgroup`, 'utf8').includes(id);
    } catch {
      return false; // it has ended since
    }
  });
  if (!pid) throw new Error(`${pod.metadata.name} has no process`);
  return Number(pid);
}

export async function podsOf({ request }, namespace, selector = '') {
  const query = `labelSelector=${encodeURIComponent(selector)}`;
  return (await request('GET', `/api/v1/namespaces/${namespace}/pods?${query}`)).items;
}

/**
 * Runs a Deployment of one pod in the namespace `shop`, and gives the pod as a lab host: it talks from
 * inside its container, and nftables counts what it sends.
 */
export async function deploy(cluster, name, node) {
  const { kubernetes } = cluster;
  const labels = { app: name };
  const container = {
    name: 'main',
    image: `${IMAGE.repository}:${IMAGE.tag}`, // for its Node
    imagePullPolicy: IMAGE.pullPolicy,
    command: ['sleep', 'infinity'],
  };
  await kubernetes.createNamespace('shop');
  await kubernetes.apply({
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name, namespace: 'shop' },
    spec: {
      selector: { matchLabels: labels },
      template: { metadata: { labels }, spec: { nodeName: node.name, containers: [container] } },
    },
  });
  const running = async () =>
    (await podsOf(kubernetes, 'shop', `app=${name}`)).find(({ status }) => status.phase === 'Running') ??
    false;
  const pod = await eventually(running, { seconds: 180 });
  const host = await Host.create(name, { pid: processOf(pod) });
  cluster.keep({ stop: () => host.remove() });
  const peer = ['node', '--input-type=module', '--eval', readFileSync(PEER, 'utf8')];
  const exec = await cluster.startKubectl('exec', '-i', '-n', 'shop', pod.metadata.name, '--', ...peer);
  const [v4, v6] = pod.status.podIPs.map(({ ip }) => ip);
  return Object.assign(host, { pod: pod.metadata.name, addresses: { 4: v4, 6: v6 }, startPeer: () => exec });
}

/** A dual-stack Service in front of that Deployment, as a `Talk` dials it. */
export async function expose({ kubernetes }, name, backend, { port, targetPort, type = 'ClusterIP' }) {
  const ports = ['TCP', 'UDP'].map((protocol) => ({
    name: protocol.toLowerCase(),
    protocol,
    port,
    targetPort,
  }));
  const { spec } = await kubernetes.request('POST', '/api/v1/namespaces/shop/services', {
    metadata: { name },
    spec: { type, selector: { app: backend.name }, ipFamilyPolicy: 'RequireDualStack', ports },
  });
  return {
    addresses: { 4: spec.clusterIPs[0], 6: spec.clusterIPs[1] },
    port,
    nodePort: spec.ports[0].nodePort,
  };
}
