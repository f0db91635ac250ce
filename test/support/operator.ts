import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hostPort } from './kubernetes.js';
import { freePort, run, scratchFolder } from './process.js';
import { clusterTool, inProject } from './project.js';
import { eventually } from './wait.js';
import { startWeir } from './weir.js';

const PODS = '/api/v1/namespaces/weir/pods';
const installed = new WeakMap();

/**
 * Applies the CRDs and the chart's RBAC, and gives a kubeconfig with just those rights. They cover the Secrets
 * `weir-clickhouse` and `weir-clickhouse-ca`.
 */
export function installRights(kubernetes) {
  async function install() {
    const template = [await clusterTool('helm'), 'template', 'weir', inProject('charts/weir'), '-n', 'weir'];
    template.push(
      '--show-only',
      'templates/rbac.yaml',
      '--show-only',
      'templates/capture-roles.yaml',
      '--set',
      'operator.extraSecrets={weir-clickhouse-ca}',
    );
    await kubernetes.createNamespace('weir');
    await kubernetes.kubectl(['apply', '-f', inProject('crds'), '-f', '-'], {
      input: await run(template),
    });
    await eventually(() => kubernetes.request('GET', '/apis/weir.dev/v1alpha1/flowmeters'));
    return kubernetes.writeKubeconfig({ token: await kubernetes.createToken('weir', 'weir-operator') });
  }
  if (!installed.has(kubernetes)) installed.set(kubernetes, install());
  return installed.get(kubernetes);
}

/** Starts what `prepareOperator` gives. */
export async function startOperator(kubernetes, options) {
  const operator = await prepareOperator(kubernetes, options);
  await operator.restart();
  return operator;
}

/**
 * `weir operator` for the Kubernetes namespace `weir`, with its feed at `host` in the network namespace given,
 * by default those of the API server. `feedUrl` is where agents are told to go, if not to this replica.
 */
export async function prepareOperator(
  kubernetes,
  {
    namespace = kubernetes.namespace,
    host = kubernetes.host,
    name = 'weir-operator-0',
    flags = [],
    feedUrl,
  } = {},
) {
  const kubeconfig = await installRights(kubernetes);
  const [feedPort, healthPort, peerPort] = [await freePort(), await freePort(), await freePort()];
  const [feed, health] = [hostPort(host, feedPort), hostPort(host, healthPort)];
  const args = ['operator', '--kubeconfig', kubeconfig, '--namespace', 'weir', '--agent-image', 'weir:test'];
  args.push('--feed-listen', feed, '--feed-url', feedUrl ?? `https://${feed}`, '--health-listen', health);
  args.push(
    '--peer-listen',
    hostPort(host, peerPort),
    '--page-listen',
    'off',
    '--sql-listen',
    'off',
    ...flags,
  );
  const folder = scratchFolder();
  const caFile = join(folder, 'ca.crt');

  const operator = {
    name,
    feedPort,
    peerPort,
    feedUrl: `https://${feed}`,
    healthUrl: `http://${health}`,
    caFile,
    /** As `start` gives it. */
    process: undefined,
    stop: (signal) => operator.process?.stop(signal),
    /** Starts it without waiting. */
    launch() {
      operator.process = startWeir(args, { namespace, env: { WEIR_POD_NAME: name } });
    },
    async serving() {
      await operator.process.says(/operating/);
      const { data } = await kubernetes.request('GET', '/api/v1/namespaces/weir/configmaps/weir-feed-ca');
      writeFileSync(caFile, data['ca.crt']);
    },
    /** Starts it again, stopped or not, on the same ports. */
    async restart() {
      await operator.stop();
      operator.launch();
      await operator.serving();
    },
    /** Makes or updates the pod by which other replicas find it, as a kubelet would. */
    async showPod({ ready }) {
      const labels = { 'app.kubernetes.io/name': 'weir', 'app.kubernetes.io/component': 'operator' };
      const containers = [
        { name: 'operator', image: 'none', ports: [{ name: 'peers', containerPort: peerPort }] },
      ];
      const pod = await kubernetes
        .request('GET', `${PODS}/${name}`)
        .catch(() => kubernetes.request('POST', PODS, { metadata: { name, labels }, spec: { containers } }));
      const conditions = [{ type: 'Ready', status: ready ? 'True' : 'False' }];
      return kubernetes.setPodStatus(pod, {
        phase: 'Running',
        podIP: host,
        podIPs: [{ ip: host }],
        conditions,
      });
    },
    /** A file with the token that a kubelet would mount: bound to a new pod on that node, which never runs. */
    async tokenFile(node) {
      const pod = `weir-agent-${randomUUID().slice(0, 8)}`;
      const boundTo = await kubernetes.request('POST', PODS, {
        metadata: { name: pod },
        spec: {
          nodeName: node,
          serviceAccountName: 'weir-agent',
          containers: [{ name: 'agent', image: 'none' }],
        },
      });
      const token = await kubernetes.createToken('weir', 'weir-agent', { audience: 'weir-feed', boundTo });
      writeFileSync(join(folder, pod), token, { mode: 0o600 });
      return join(folder, pod);
    },
    /** For `startWeir`, beginning with `agent`. */
    async agentArgs(node) {
      const files = ['--feed-ca', caFile, '--token-file', await operator.tokenFile(node)];
      return ['agent', '--feed', operator.feedUrl, ...files, '--node-name', node];
    },
  };
  return operator;
}
