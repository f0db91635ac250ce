import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hostPort } from './kubernetes.js';
import { freePort, scratchFolder } from './process.js';
import { inProject } from './project.js';
import { eventually } from './wait.js';
import { startWeir } from './weir.js';

/** Applies the CRD and the manifests of docs/kubernetes.md, and gives a kubeconfig with just those rights. */
export async function installRights(kubernetes) {
  const page = readFileSync(inProject('docs/kubernetes.md'), 'utf8');
  const [, rights] = /^## Rights$.*?^```yaml\n(.*?)^```$/ms.exec(page);
  await kubernetes.kubectl(['apply', '-f', inProject('crds/flowmeters.yaml'), '-f', '-'], { input: rights });
  await eventually(() => kubernetes.request('GET', '/apis/weir.dev/v1alpha1/flowmeters'));
  return kubernetes.writeKubeconfig({ token: await kubernetes.createToken('weir', 'weir-operator') });
}

/**
 * Starts `weir operator` for the Kubernetes namespace `weir`, with its feed at `host` in the network namespace
 * given, by default those of the API server. Its rights cover the credentials Secret `weir-clickhouse`.
 */
export async function startOperator(
  kubernetes,
  { namespace = kubernetes.namespace, host = kubernetes.host } = {},
) {
  const kubeconfig = await installRights(kubernetes);
  const [feed, health] = [hostPort(host, await freePort()), hostPort(host, await freePort())];
  const feedUrl = `https://${feed}`;
  const args = ['operator', '--kubeconfig', kubeconfig, '--namespace', 'weir', '--agent-image', 'weir:test'];
  args.push('--feed-listen', feed, '--feed-url', feedUrl, '--health-listen', health);
  const folder = scratchFolder();
  const caFile = join(folder, 'ca.crt');

  const operator = {
    feedUrl,
    healthUrl: `http://${health}`,
    caFile,
    /** As `start` gives it. */
    process: undefined,
    stop: (signal) => operator.process?.stop(signal),
    /** Starts it again, stopped or not, on the same ports. */
    async restart() {
      await operator.stop();
      operator.process = startWeir(args, { namespace });
      await operator.process.says(/operating/);
      const { data } = await kubernetes.request('GET', '/api/v1/namespaces/weir/configmaps/weir-feed-ca');
      writeFileSync(caFile, data['ca.crt']);
    },
    /** A file with the token that a kubelet would mount: bound to a new pod on that node, which never runs. */
    async tokenFile(node) {
      const name = `weir-agent-${randomUUID().slice(0, 8)}`;
      const boundTo = await kubernetes.request('POST', '/api/v1/namespaces/weir/pods', {
        metadata: { name },
        spec: {
          nodeName: node,
          serviceAccountName: 'weir-agent',
          containers: [{ name: 'agent', image: 'none' }],
        },
      });
      const token = await kubernetes.createToken('weir', 'weir-agent', { audience: 'weir-feed', boundTo });
      writeFileSync(join(folder, name), token, { mode: 0o600 });
      return join(folder, name);
    },
    /** For `startWeir`, beginning with `agent`. */
    async agentArgs(node) {
      const tokenFile = await operator.tokenFile(node);
      return [
        'agent',
        '--feed',
        feedUrl,
        '--feed-ca',
        caFile,
        '--token-file',
        tokenFile,
        '--node-name',
        node,
      ];
    },
  };
  await operator.restart();
  return operator;
}
