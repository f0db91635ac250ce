import { setDefaultHighWaterMark } from 'node:stream';
import { UsageError, UserError } from '../model/errors.js';
import type { Log } from '../model/log.js';
import { serveLoopback } from '../operator/kubectl/loopback-server.js';
import { SQL_PORT } from '../operator/kubectl/protocol.js';
import { sqlHandler } from '../operator/kubectl/sql-server.js';
import { Api } from '../operator/kubernetes/api.js';
import { OPERATOR } from '../operator/names.js';
import { Replica } from '../operator/replica.js';
import { parseListen, serveHealth } from './health.js';
import { checkOperatorFlags, type OperatorOptions, podOf } from './operator-flags.js';
import { aborted } from './signals.js';
import { version } from './sink-plans.js';

interface Server {
  close(): unknown;
}

/** Runs until `stop`. It waits for an API server that is away or refuses it, and says why on /readyz. */
export async function operator(options: OperatorOptions, log: Log, stop: AbortSignal): Promise<void> {
  // A TLS connection keeps buffers as large as its largest write, and there is one for each node.
  setDefaultHighWaterMark(false, 8 << 10);
  checkOperatorFlags(options);
  const feed = parseListen(options.feedListen);
  const pod = podOf(options, process.env);
  const api = new Api(options.kubeconfig);
  const namespace = options.namespace ?? api.namespace;
  if (namespace === undefined) throw new UsageError('the kubeconfig names no namespace. Give --namespace.');
  const program = {
    image: options.agentImage,
    imagePullPolicy: options.agentImagePullPolicy,
    imagePullSecrets: options.agentImagePullSecret ?? [],
    priorityClass: options.agentPriorityClass,
    feedUrl: options.feedUrl ?? `https://${OPERATOR}.${namespace}.svc:${feed.port}`,
  };
  const stopped = aborted(stop);
  const replica = new Replica(api, {
    namespace,
    program,
    feed,
    pod,
    leaseSeconds: Number(options.leaseSeconds),
    log,
  });
  let health, sql;
  try {
    health = await serveHealth(options.healthListen, {
      live: () => true,
      ready: () => replica.obstacle,
      metrics: () => replica.metrics(),
    });
    sql = await serveAt(options.sqlListen, SQL_PORT, log, (listen) =>
      serveLoopback(parseListen(listen), sqlHandler({ version: version(), wanted: () => replica.wanted })),
    );
    if (await replica.start(stopped)) log.info({ namespace, feed: program.feedUrl }, 'operating');
    await stopped;
  } finally {
    health?.close();
    sql?.close();
    await replica.close();
    api.close();
  }
}

/** The operator's work does not depend on these servers, so a default address that is taken only gets a warning. */
async function serveAt(
  given: string | undefined,
  defaultPort: number,
  log: Log,
  serve: (listen: string) => Promise<Server>,
): Promise<Server | undefined> {
  if (given === 'off') return undefined;
  try {
    return await serve(given ?? `127.0.0.1:${defaultPort}`);
  } catch (error) {
    if (given !== undefined || !(error instanceof UserError)) throw error;
    log.warn(error.message);
    return undefined;
  }
}
