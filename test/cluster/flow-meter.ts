import assert from 'node:assert/strict';
import { eventually } from '../support/wait.js';

export const METERS = '/apis/weir.dev/v1alpha1/flowmeters';
export const DAEMON_SET = '/apis/apps/v1/namespaces/weir/daemonsets/weir-agent';

export const flowMeter = (name, spec) => ({
  apiVersion: 'weir.dev/v1alpha1',
  kind: 'FlowMeter',
  metadata: { name },
  spec,
});

/** Waits until Ready has this reason for the present spec, and gives the status. */
export function readyBecomes(kubernetes, reason, message = /./, name = 'cluster') {
  async function check() {
    const { metadata, status } = await kubernetes.request('GET', `${METERS}/${name}`);
    const ready = status.conditions.find(({ type }) => type === 'Ready');
    assert.deepEqual(
      [ready.reason, ready.observedGeneration, status.observedGeneration],
      [reason, metadata.generation, metadata.generation],
      ready.message,
    );
    assert.equal(ready.status, reason === 'Metering' ? 'True' : 'False');
    assert.match(ready.message, message);
    return status;
  }
  return eventually(check, { seconds: 90 });
}

/** Waits until the Events of `kubectl describe flowmeter` have a line that matches. */
export function described(kubernetes, line, name = 'cluster') {
  const events = async () =>
    (await kubernetes.kubectl(['describe', 'flowmeter', name])).split(/^Events:/m)[1];
  return eventually(async () => assert.match(await events(), line), { seconds: 90 });
}

/** The samples of an operator's /metrics, by their name after `weir_operator_`. */
export async function metricsOf({ healthUrl }) {
  const text = await (await fetch(`${healthUrl}/metrics`)).text();
  return Object.fromEntries(
    [...text.matchAll(/^weir_operator_(\S+) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

/** Makes or updates an agent's pod with this status of its container, as a kubelet would. */
export async function showAgentPod(kubernetes, node, container) {
  const [pods, name] = ['/api/v1/namespaces/weir/pods', `weir-agent-${node}`];
  const labels = { 'app.kubernetes.io/name': 'weir', 'app.kubernetes.io/component': 'agent' };
  const spec = { nodeName: node, containers: [{ name: 'agent', image: 'weir:test' }] };
  const pod = await kubernetes
    .request('GET', `${pods}/${name}`)
    .catch(() => kubernetes.request('POST', pods, { metadata: { name, labels }, spec }));
  const usual = { name: 'agent', image: 'weir:test', imageID: '', ready: false, restartCount: 0 };
  return kubernetes.setPodStatus(pod, { containerStatuses: [{ ...usual, ...container }] });
}
