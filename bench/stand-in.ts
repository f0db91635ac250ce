// Serves the big cluster's collections as an API server does, and passes every other request to a real one.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:https';
import { pipeline } from 'node:stream';
import { collections, deploymentOf, endpointSlice, pod, PODS } from './big-cluster.js';

const [POD_PATH, SLICE_PATH] = ['/api/v1/pods', '/apis/discovery.k8s.io/v1/endpointslices'];

export async function startStandIn(kubernetes) {
  const [cert, key] = [readFileSync(kubernetes.caFile), readFileSync(kubernetes.keyFile)];
  /** By pod: how often it was replaced, and in which second last. */
  const [lives, born] = [new Uint16Array(PODS), []];
  const served = collections(lives, born);
  const [events, watches] = [[], new Set()];
  let version = 1;
  /** Watches of pods from before this version are told to list again. */
  let compacted = 0;
  const listed = { pods: 0, bytes: 0 };

  function list(path, query, response) {
    const [count, make] = served[path];
    const [from, at] = (query.get('continue') ?? `0.${version}`).split('.').map(Number);
    const to = Math.min(count, from + Number(query.get('limit') ?? count));
    const items = Array.from({ length: to - from }, (_, i) => make(from + i));
    const metadata = { resourceVersion: String(at), continue: to < count ? `${to}.${at}` : undefined };
    const body = JSON.stringify({ metadata, items });
    if (path === POD_PATH)
      [listed.pods, listed.bytes] = [listed.pods + items.length, listed.bytes + body.length];
    response.end(body);
  }

  function watch(path, query, response) {
    const after = Number(query.get('resourceVersion'));
    if (path === POD_PATH && after < compacted) return response.writeHead(410).end('{"message":"too old"}');
    response.flushHeaders();
    for (const event of events) if (event.path === path && event.version > after) response.write(event.line);
    const entry = { path, response, end: () => (watches.delete(entry), response.end()) };
    const timer = setTimeout(entry.end, 1000 * Number(query.get('timeoutSeconds')));
    watches.add(entry);
    response.on('close', () => (watches.delete(entry), clearTimeout(timer)));
  }

  function emit(path, type, object) {
    object.metadata.resourceVersion = String(++version);
    const line = `${JSON.stringify({ type, object })}\n`;
    events.push({ path, version, line });
    for (const one of watches) if (one.path === path) one.response.write(line);
  }

  const server = createServer({ cert, key }, (incoming, response) => {
    const { pathname, searchParams } = new URL(incoming.url, kubernetes.url);
    if (Object.hasOwn(served, pathname))
      return (searchParams.has('watch') ? watch : list)(pathname, searchParams, response);
    const { method, headers } = incoming;
    const outgoing = request(kubernetes.url + incoming.url, { method, headers, ca: cert }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers).flushHeaders();
      pipeline(answer, response, () => {});
    });
    incoming.pipe(outgoing).on('error', () => response.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  return {
    url: `https://127.0.0.1:${server.address().port}`,
    lives,
    born,
    listed,
    /** Deletes a pod and starts its successor, at another address. */
    replace(p) {
      emit(POD_PATH, 'DELETED', pod(p, lives[p], born[p]));
      born[p] = Math.floor(Date.now() / 1000);
      emit(POD_PATH, 'ADDED', pod(p, ++lives[p], born[p]));
      if (deploymentOf(p) !== undefined) emit(SLICE_PATH, 'MODIFIED', endpointSlice(deploymentOf(p), lives));
    },
    /** As after a compaction of etcd: the pods must be listed again. */
    expire() {
      compacted = ++version;
      for (const one of watches) if (one.path === POD_PATH) one.end();
    },
    stop: () => server.close().closeAllConnections(),
  };
}
