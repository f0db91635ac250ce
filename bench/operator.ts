// What the two benchmarks of the feed share: the real operator, as a process, and its memory.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { installRights } from '../test/support/operator.js';
import { freePort, scratchFolder } from '../test/support/process.js';
import { eventually } from '../test/support/wait.js';
import { startWeir } from '../test/support/weir.js';

/** Long enough for the largest step on a busy machine. */
export const PATIENCE = { seconds: 600 };

/** `server` is where it reads the cluster. The token is one that any node's agent may use. `again` starts another process. */
export async function startOperator(kubernetes, spec, server = kubernetes.url) {
  const kubeconfig = await installRights(kubernetes);
  writeFileSync(kubeconfig, readFileSync(kubeconfig, 'utf8').replace(kubernetes.url, server));
  await kubernetes.apply({
    apiVersion: 'weir.dev/v1alpha1',
    kind: 'FlowMeter',
    metadata: { name: 'cluster' },
    spec,
  });
  const feed = `127.0.0.1:${await freePort()}`;
  const url = `https://${feed}`;
  const args = ['operator', '--kubeconfig', kubeconfig, '--namespace', 'weir', '--agent-image', 'weir'];
  args.push('--feed-listen', feed, '--feed-url', url, '--health-listen', `127.0.0.1:${await freePort()}`);
  async function launch() {
    const running = startWeir(args);
    await eventually(() => running.stderr.includes('operating') || running.child.exitCode !== null, PATIENCE);
    await running.says(/operating/);
    return running;
  }
  const running = await launch();
  const folder = scratchFolder();
  const [caFile, tokenFile] = [join(folder, 'ca.crt'), join(folder, 'token')];
  const { data } = await kubernetes.request('GET', '/api/v1/namespaces/weir/configmaps/weir-feed-ca');
  writeFileSync(caFile, data['ca.crt']);
  const token = await kubernetes.createToken('weir', 'weir-agent', { audience: 'weir-feed' });
  writeFileSync(tokenFile, token, { mode: 0o600 });
  return Object.assign(running, { url, caFile, tokenFile, again: launch });
}

/** In MB, by the kernel: now, and the most since the process started. Both include its mapped files. */
export function resident(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const megabytes = (name) => (Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024) / 1e6;
  return { now: megabytes('VmRSS'), peak: megabytes('VmHWM') };
}

export const verdict = (met, target) => `the target of ${target} is ${met ? 'met' : 'MISSED'}`;
