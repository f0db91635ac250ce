import { once } from 'node:events';
import { createServer } from 'node:http';
import { messageOf, UsageError, UserError } from '../model/errors.js';

export interface Health {
  live(): boolean;
  /** Why it is not ready; undefined when it is. `excluded` are the checks that the caller leaves out. */
  ready(excluded: readonly string[]): string | undefined;
  /** For `/metrics`, in Prometheus' text format. */
  metrics?(): string;
}

export function parseListen(text: string): { host: string; port: number } {
  const match = /^(?:\[(.+)\]|([^:]+)):(\d{1,5})$/.exec(text);
  if (!match || Number(match[3]) > 65_535) {
    throw new UsageError(`cannot listen on "${text}". Give HOST:PORT, such as 127.0.0.1:9410 or [::1]:9410.`);
  }
  return { host: match.at(1) ?? match[2], port: Number(match[3]) };
}

/** Answers `/healthz` and `/readyz` with 200, or with 503 and the reason. */
export async function serveHealth(listen: string, health: Health): Promise<{ close(): void }> {
  const { host, port } = parseListen(listen);
  const server = createServer((request, response) => {
    const answer = (status: number, text: string, format = '') => {
      response.writeHead(status, {
        'content-type': `text/plain; ${format}charset=utf-8`,
        'x-content-type-options': 'nosniff',
      });
      response.end(`${text}\n`);
    };
    const verdict = (problem: string | undefined) =>
      answer(problem === undefined ? 200 : 503, problem ?? 'ok');
    const [path, query] = (request.url ?? '').split('?');
    if (path === '/healthz') verdict(health.live() ? undefined : 'stalled');
    else if (path === '/readyz') verdict(health.ready(new URLSearchParams(query).getAll('exclude')));
    else if (path === '/metrics' && health.metrics) answer(200, health.metrics(), 'version=0.0.4; ');
    else answer(404, 'Weir answers /healthz and /readyz here.');
  });
  server.maxConnections = 64;
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    throw new UserError(`cannot listen on ${listen}: ${messageOf(error)}. Choose another address.`);
  }
  return {
    close() {
      server.close().closeAllConnections();
    },
  };
}
