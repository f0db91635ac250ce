// The two ends of version 1 of the feed, as released programs speak it. They share no code with the product.
import { once } from 'node:events';
import { createServer, request } from 'node:https';
import { createInterface } from 'node:readline';
import { issueCertificate } from '../../operator/feed/certificate.js';
import { Mirror } from './mirror.js';

const eachLine = (input, take) =>
  createInterface({ input })
    .on('line', take)
    .on('error', () => {});

/** Gathers the parts of a snapshot, and replaces all it knows with them at the end. */
export function version1Reader(mirror) {
  let parts = [];
  return ({ type, replace, put, remove }) => {
    if (type === 'snapshot-part') parts.push(...put);
    if (type !== 'inventory') return;
    mirror.take({ replace, put: replace ? [...parts, ...put] : put, remove });
    if (replace) parts = [];
  };
}

export async function connectVersion1Agent(t, { port, authority }) {
  const agent = { mirror: new Mirror(), types: [] };
  const outgoing = request(`https://127.0.0.1:${port}/v1/feed`, {
    method: 'POST',
    ca: authority.cert,
    agent: false,
    headers: { authorization: 'Bearer good', 'content-type': 'application/x-ndjson', 'weir-node': 'n1' },
  });
  outgoing.on('error', () => {}).flushHeaders();
  t.after(() => outgoing.destroy());
  const [response] = await once(outgoing, 'response');
  const read = version1Reader(agent.mirror);
  eachLine(response, (line) => {
    const message = JSON.parse(line);
    agent.types.push(message.type);
    read(message);
    if (message.type === 'heartbeat') outgoing.write('\n');
  });
  return agent;
}

/** Sends these messages to whoever connects, whatever its headers. */
export async function startVersion1Operator(t, authority, messages) {
  const reports = [];
  const server = createServer(await issueCertificate(authority, '127.0.0.1'), (incoming, response) => {
    response.writeHead(200, { 'content-type': 'application/x-ndjson', connection: 'close' });
    for (const message of messages) response.write(`${JSON.stringify(message)}\n`);
    eachLine(incoming, (line) => line && reports.push(JSON.parse(line)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return { port: server.address().port, reports };
}
