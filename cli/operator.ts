import { currentSecond } from '../model/clock.js';
import { UsageError } from '../model/errors.js';
import type { Log } from '../model/log.js';
import { FeedAccess } from '../operator/feed/access.js';
import { Agents } from '../operator/feed/agents.js';
import { FeedServer } from '../operator/feed/server.js';
import { ClusterInventory } from '../operator/inventory/cluster-inventory.js';
import { Api, hasStatus } from '../operator/kubernetes/api.js';
import { FEED_SERVICE } from '../operator/names.js';
import { Reconciler } from '../operator/reconcile/reconciler.js';
import { Task } from '../operator/task.js';
import { parseListen, serveHealth } from './health.js';
import { aborted } from './signals.js';

/** Longer than an agent takes to give up a dead connection and make a new one. */
const AGENTS_RETURN_MS = 30_000;

export interface OperatorOptions {
  readonly kubeconfig?: string;
  readonly namespace?: string;
  readonly agentImage: string;
  readonly agentImagePullPolicy?: string;
  readonly agentImagePullSecret?: readonly string[];
  readonly agentPriorityClass?: string;
  readonly feedListen: string;
  readonly feedUrl?: string;
  readonly healthListen: string;
}

/** Runs until `stop`. It waits for an API server that is away or refuses it, and says why on /readyz. */
export async function operator(options: OperatorOptions, log: Log, stop: AbortSignal): Promise<void> {
  const { host, port } = parseListen(options.feedListen);
  checkFlags(options);
  const api = new Api(options.kubeconfig);
  const namespace = options.namespace ?? api.namespace;
  if (namespace === undefined) throw new UsageError('the kubeconfig names no namespace. Give --namespace.');
  const feedUrl = options.feedUrl ?? `https://${FEED_SERVICE}.${namespace}.svc:${port}`;
  const stopped = aborted(stop);

  let notReady = (): string | undefined => 'starting';
  const health = await serveHealth(options.healthListen, { live: () => true, ready: () => notReady() });

  const cluster = new ClusterInventory(api, {
    podLabels: [],
    log,
    onChange: (change) => feed.publish(change),
    onNodeChange(node) {
      feed.refreshSettings(node);
      reconciler.refreshStatus();
    },
  });
  const { inventory } = cluster;
  const agents = new Agents(inventory.nodes, () => reconciler.refreshStatus());
  const access = new FeedAccess(api, namespace, new URL(feedUrl).hostname.replace(/^\[|\]$/g, ''));
  const feed: FeedServer = new FeedServer({
    log,
    records: () => inventory.records(),
    inventoryAge: () => cluster.age(),
    settings: (node) => reconciler.settings(node),
    refusal: (token, node) => access.refusal(token, node),
    onReport: (caller, report) => agents.hear(caller, report, currentSecond()),
    onGone: (caller) => agents.lose(caller, currentSecond()),
  });
  let certify!: Task;
  const certified = new Promise<void>((resolve) => {
    const work = async () => {
      feed.useCertificate(await access.prepare());
      resolve();
    };
    certify = new Task('feed access', work, log);
    certify.poke();
  });
  const reconciler: Reconciler = new Reconciler({
    api,
    namespace,
    program: {
      image: options.agentImage,
      imagePullPolicy: options.agentImagePullPolicy,
      imagePullSecrets: options.agentImagePullSecret ?? [],
      priorityClass: options.agentPriorityClass,
      feedUrl,
    },
    inventory,
    agents,
    log,
    warnings: () => [...cluster.warnings(), ...(certify.problem === undefined ? [] : [certify.problem])],
    onSettings: () => feed.refreshSettings(),
  });
  notReady = () => {
    if (hasStatus(reconciler.problem, 404)) return 'there is no FlowMeter CRD. Apply crds/flowmeters.yaml.';
    return (reconciler.problem ?? cluster.problem)?.message ?? certify.problem ?? 'reading the cluster';
  };

  let agentsReturned: NodeJS.Timeout | undefined;
  try {
    await Promise.race([stopped, Promise.all([cluster.listed, reconciler.listed, certified])]);
    if (stop.aborted) return;
    await feed.listen(host, port);
    reconciler.start();
    agentsReturned = setTimeout(() => {
      inventory.nodes.declareUncovered(currentSecond());
      reconciler.stopExpectingAgents();
    }, AGENTS_RETURN_MS);
    // Ready from here on, even with the API server away: an old inventory serves agents better than none.
    notReady = () => undefined;
    log.info({ namespace, feed: feedUrl }, 'operating');
    await stopped;
  } finally {
    clearTimeout(agentsReturned);
    for (const part of [feed, reconciler, certify, cluster, api, health]) part.close();
  }
}

function checkFlags({ namespace, feedUrl, agentImage, agentImagePullPolicy }: OperatorOptions): void {
  if (namespace !== undefined && !/^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$/.test(namespace)) {
    throw new UsageError('--namespace must be the name of a namespace, such as weir.');
  }
  if (feedUrl !== undefined && !(URL.canParse(feedUrl) && /^https:\/\/[^/@?#]+\/?$/.test(feedUrl))) {
    throw new UsageError('--feed-url must be https://HOST:PORT, as agents reach this operator.');
  }
  if (!/^\S+$/.test(agentImage)) throw new UsageError('--agent-image must name an image.');
  if (![undefined, 'Always', 'IfNotPresent', 'Never'].includes(agentImagePullPolicy)) {
    throw new UsageError('--agent-image-pull-policy must be Always, IfNotPresent or Never.');
  }
}
