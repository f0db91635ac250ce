import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { Host } from '../test/lab/host.js';
import { start } from '../test/support/process.js';
import { clusterTool } from '../test/support/project.js';
import { nodeAddress } from './big-cluster.js';

const TRIAL = fileURLToPath(new URL('inventory-trial.ts', import.meta.url));

/** The memory of a real operator and a real agent at 150,000 pods. True if the targets are met. */
export async function inventory() {
  for (const tool of ['kube-apiserver', 'kubectl', 'helm', 'otelcol']) await clusterTool(tool);
  // All of it runs in one network namespace, where packets for pods leave by `eth0` and are dropped.
  const host = await Host.create('node');
  try {
    await host.sh(`
      ip link add eth0 up type veth peer name nowhere
      ip link set nowhere up
      ip addr add ${nodeAddress(0)}/24 dev eth0
      ip neigh add 172.20.0.1 lladdr 02:00:00:00:00:01 dev eth0
      ip route add 10.0.0.0/8 via 172.20.0.1`);
    const { child } = start([process.execPath, '--import', 'tsx', TRIAL], { namespace: host.namespace });
    child.stdout.pipe(process.stdout, { end: false });
    child.stderr.pipe(process.stderr, { end: false });
    const [code] = await once(child, 'close');
    return code === 0;
  } finally {
    await host.remove();
  }
}
