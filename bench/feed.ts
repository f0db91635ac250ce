import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Agent, request } from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { FeedClient } from '../agent/feed-client.js';
import { currentSecond } from '../model/clock.js';
import { HEALTHY, QUIET } from '../test/operator/agent.js';
import { startKubernetes, timestamp } from '../test/support/kubernetes.js';
import { eventually } from '../test/support/wait.js';
import { processCpu } from './cpu.js';
import { PATIENCE, resident, startOperator, verdict } from './operator.js';
import { printRows } from './rounds.js';

const CLIENTS = 1000;
const CHANGES_A_SECOND = 50;
const SECONDS = 40;
const TARGET_MS = 1000;
/** Each pod makes two changes: it starts, and some seconds later it is deleted. */
const CHANGES = CHANGES_A_SECOND * SECONDS;
const PODS = CHANGES / 2;
const LIFE_IN_PODS = 125;
const POD_PATH = '/api/v1/namespaces/default/pods';

/** Calls on connections that stay open, since a curl for each would be most of the load. */
function caller(kubernetes) {
  const agent = new Agent({ keepAlive: true, maxSockets: 16, ca: readFileSync(kubernetes.caFile) });
  return async (method, path, body) => {
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
    const headers = { authorization: `Bearer ${kubernetes.token}`, 'content-type': type };
    const outgoing = request(kubernetes.url + path, { method, agent, headers }).end(JSON.stringify(body));
    const [response] = await once(outgoing, 'response');
    const answer = await text(response);
    assert.ok(response.statusCode < 300, answer);
    return answer;
  };
}

/** By the API server's own gauge, which includes its watches of itself. One that is being renewed is missed, hence the most of several. */
async function watches(call) {
  let most = 0;
  for (let i = 0; i < 5; i++, await sleep(700)) {
    const series = (await call('GET', '/metrics')).matchAll(
      /^apiserver_longrunning_requests\{.*verb="WATCH".*\} (\d+)$/gm,
    );
    most = Math.max(
      most,
      [...series].reduce((sum, [, count]) => sum + Number(count), 0),
    );
  }
  return most;
}

/** The agent's own client, reporting each second as an agent does. `heardAt` is by change. */
function startClient(operator, number) {
  const [node, heardAt] = [`node-${number}`, new Float64Array(CHANGES)];
  const { url, caFile, tokenFile } = operator;
  const client = new FeedClient({
    ...{ url, caFile, tokenFile, node, log: QUIET, onSettings() {} },
    onInventory({ put }) {
      const now = performance.now();
      for (const { type, name, end } of put)
        if (type === 'pod') heardAt[2 * Number(name.slice(4)) + Number(end !== undefined)] ||= now;
    },
  });
  const report = { ...HEALTHY, node, coverage: { start: currentSecond() } };
  let timer = setTimeout(() => (timer = setInterval(() => client.report(report), 1000)), number % 1000);
  client.start();
  return { client, heardAt, close: () => (clearInterval(timer), client.close()) };
}

/** Makes the changes at an even pace, however slowly they are answered, and gives the time at which each was due. */
async function churn(call) {
  const [askedAt, calls] = [new Float64Array(CHANGES), []];
  const order = Array.from({ length: CHANGES }, (_, change) => change);
  const turn = (change) => (change >> 1) + (change & 1) * (LIFE_IN_PODS + 0.5);
  const began = performance.now();
  for (const [i, change] of order.sort((a, b) => turn(a) - turn(b)).entries()) {
    askedAt[change] = began + (1000 * i) / CHANGES_A_SECOND;
    if (askedAt[change] > performance.now()) await sleep(askedAt[change] - performance.now());
    const pod = change >> 1;
    const path = `${POD_PATH}/pod-${pod}`;
    const status = { phase: 'Running', startTime: timestamp(), podIP: `10.244.${pod >> 8}.${pod & 255}` };
    calls[change] =
      change & 1
        ? calls[change - 1].then(() => call('DELETE', `${path}?gracePeriodSeconds=0`))
        : call('PATCH', `${path}/status`, { status });
  }
  await Promise.all(calls);
  return askedAt;
}

/** From a request to a real API server until each of 1,000 clients has the change. True if the targets are met. */
export async function feed() {
  const kubernetes = await startKubernetes();
  const call = caller(kubernetes);
  const clients = [];
  let operator;
  try {
    const many = (count, make) => Promise.all(Array.from({ length: count }, (_, i) => make(i)));
    await many(CLIENTS, (i) => call('POST', '/api/v1/nodes', { metadata: { name: `node-${i}` } }));
    await many(PODS, (i) => {
      const spec = { nodeName: `node-${i % CLIENTS}`, containers: [{ name: 'main', image: 'none' }] };
      return call('POST', POD_PATH, { metadata: { name: `pod-${i}` }, spec });
    });
    const alone = await watches(call);
    operator = await startOperator(kubernetes, {});
    async function watchesWith(count) {
      while (clients.length < count) clients.push(startClient(operator, clients.length));
      await eventually(() => clients.every(({ client }) => client.problem === undefined), PATIENCE);
      await sleep(5000);
      return watches(call);
    }
    const [withOne, withAll] = [await watchesWith(1), await watchesWith(CLIENTS)];
    assert.ok(withOne > alone, "the gauge does not show the operator's watches");

    const cpuMs = () => processCpu(operator.process.pid) / 1e6;
    const beforeIdle = cpuMs();
    await sleep(10_000);
    const [idle, beforeChurn] = [(cpuMs() - beforeIdle) / 10, cpuMs()];
    const askedAt = await churn(call);
    const busy = cpuMs() - beforeChurn;
    await eventually(() => assert.equal(clients.filter(({ heardAt }) => heardAt.includes(0)).length, 0));

    const delays = new Float64Array(CLIENTS * CHANGES);
    clients.forEach(({ heardAt }, i) =>
      delays.set(
        heardAt.map((at, change) => at - askedAt[change]),
        i * CHANGES,
      ),
    );
    delays.sort();
    const percentile = (share) => delays[Math.ceil(share * delays.length) - 1];
    const [quick, same] = [percentile(0.99) < TARGET_MS, withOne === withAll];
    const ms = (value) => `${value.toFixed(0)} ms`;
    printRows(
      `${CLIENTS} feed clients, each of which got all ${CHANGES} pod changes, ${CHANGES_A_SECOND} a second`,
      [
        ['delay, median', ms(percentile(0.5))],
        ['delay, 99th percentile', ms(percentile(0.99)), verdict(quick, ms(TARGET_MS))],
        ['delay, longest', ms(percentile(1))],
        [
          "operator's CPU for a change",
          `${(busy / CHANGES).toFixed(1)} ms`,
          `all included; with no changes it takes ${ms(idle)} a second`,
        ],
        ['operator, peak resident', `${resident(operator.process.pid).peak.toFixed(0)} MB`],
        ['watches with no operator', String(alone)],
        ['watches with 1 client', String(withOne)],
        [`watches with ${CLIENTS}`, String(withAll), verdict(same, 'the same number')],
      ],
    );
    return quick && same;
  } finally {
    await Promise.all(clients.map(({ close }) => close()));
    await operator?.stop();
    await kubernetes.stop();
  }
}
