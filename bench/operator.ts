// What the two benchmarks of the feed share: the real operator, as a process, and its memory.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { installRights, prepareOperator } from '../test/support/operator.js';
import { scratchFolder } from '../test/support/process.js';
import { eventually } from '../test/support/wait.js';

/** Long enough for the largest step on a busy machine. */
export const PATIENCE = { seconds: 600 };

/** Applies the FlowMeter and starts an operator that reads the cluster at `server`. Any node's agent may use its `tokenFile`. */
export async function startOperator(kubernetes, spec, server = kubernetes.url) {
  await installRights(kubernetes);
  await kubernetes.apply({
    apiVersion: 'weir.dev/v1alpha1',
    kind: 'FlowMeter',
    metadata: { name: 'cluster' },
    spec,
  });
  const token = await kubernetes.createToken('weir', 'weir-operator');
  const flags = ['--kubeconfig', kubernetes.writeKubeconfig({ token, server })];
  const operator = await prepareOperator(kubernetes, { flags });
  await launch(operator);
  const tokenFile = join(scratchFolder(), 'token');
  writeFileSync(tokenFile, await kubernetes.createToken('weir', 'weir-agent', { audience: 'weir-feed' }));
  return Object.assign(operator, { url: operator.feedUrl, tokenFile });
}

/** Starts its process, and waits for as long as listing a large cluster takes. */
export async function launch(operator) {
  operator.launch();
  const running = operator.process;
  await eventually(() => running.stderr.includes('operating') || running.child.exitCode !== null, PATIENCE);
  await operator.serving();
}

/** In MB, by the kernel: now, and the most since the process started. Both include its mapped files. */
export function resident(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const megabytes = (name) => (Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024) / 1e6;
  return { now: megabytes('VmRSS'), peak: megabytes('VmHWM') };
}

export const verdict = (met, target) => `the target of ${target} is ${met ? 'met' : 'MISSED'}`;
