import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:https';

/**
 * Stands before the API server to inject faults. `fault(url, response)` returns true if it has answered;
 * `freeze` and `cut` act on the watches that are open.
 */
export async function startFaultyProxy(kubernetes) {
  const [cert, key] = [readFileSync(kubernetes.caFile), readFileSync(kubernetes.keyFile)];
  const open = new Map();
  const proxy = {
    fault: undefined,
    /** The query of each call for pods. */
    podCalls: [],
    freeze: () => open.forEach((answer) => answer.unpipe()),
    cut(how) {
      for (const [response, answer] of open) {
        answer.unpipe();
        if (how === 'cleanly') response.end();
        else response.destroy();
      }
    },
    close: () => server.close().closeAllConnections(),
  };
  const server = createServer({ cert, key }, (incoming, response) => {
    const url = new URL(incoming.url, kubernetes.url);
    if (url.pathname === '/api/v1/pods') proxy.podCalls.push(Object.fromEntries(url.searchParams));
    if (proxy.fault?.(url, response)) return;
    const upstream = request(url, { ca: cert, headers: incoming.headers, agent: false }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer.on('error', () => response.destroy()).pipe(response);
      if (url.searchParams.has('watch')) open.set(response, answer);
    });
    upstream.on('error', () => response.destroy()).end();
    response.on('close', () => {
      open.delete(response);
      upstream.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(proxy, { url: `https://127.0.0.1:${server.address().port}` });
}
