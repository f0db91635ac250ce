import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { MOMENTS } from '../support/faulty-proxy.js';
import { start } from '../support/process.js';
import { inProject } from '../support/project.js';
import { eventually } from '../support/wait.js';

export const BURST = 10;
export const BURST_GAP_MS = 200;
const PORTS = 40_000;

/** The faulty proxy, on the lab's wire. */
export async function startWireProxy(t, wire, target) {
  const command = [process.execPath, inProject('test/support/faulty-proxy.js'), target, wire.addresses[4]];
  const proxy = start(command, { namespace: wire.namespace, keepStdin: true });
  t.after(() => proxy.stop('SIGKILL'));
  await proxy.says(/^http.*\n/);
  let orders = 0;
  return {
    url: proxy.stdout.trim(),
    breakInsert(order) {
      const id = orders++;
      proxy.child.stdin.write(`${JSON.stringify({ ...order, id })}\n`);
      return eventually(() => proxy.stdout.includes(`done ${id}.`), { seconds: 300 });
    },
  };
}

/** Sends datagrams between two pods, each with ports of its own, so that each is one row that can be told from all others. */
export class Drip {
  sent = 0;
  #running;
  #wanted = false;

  constructor(client, server, firstPort) {
    Object.assign(this, { client, server, firstPort });
  }

  resume() {
    this.#wanted = true;
    this.#running = (async () => {
      for (; this.#wanted; await sleep(BURST_GAP_MS)) {
        const [port, fromPort] = [
          this.firstPort + Math.floor(this.sent / PORTS),
          20_000 + (this.sent % PORTS),
        ];
        await this.client.ask('scatter', { address: this.server.addresses[4], port, fromPort, count: BURST });
        this.sent += BURST;
      }
    })();
  }

  pause() {
    this.#wanted = false;
    return this.#running;
  }
}

/** On a busy machine, with all else restarting too, it takes longer than `restart` waits. */
export function restartOperator(operator) {
  return operator
    .restart()
    .catch(() => eventually(() => assert.match(operator.process.stderr, /operating/), { seconds: 120 }));
}

/** Runs one caller at a time. */
function turns() {
  let last = Promise.resolve();
  return (work) => (last = last.then(work));
}

/**
 * Makes at least `count` faults, of all kinds at once, and gives how many of each. The seed draws their kinds
 * and their pauses; where each falls in the others is up to the machine.
 */
export async function injectFaults({ seed, count, agents, drips, operator, clickhouse, proxy, disk }) {
  const made = {};
  let lanes = 0;
  async function lane(share, shape, fault) {
    const drawn = { seed: seed + 1000 * lanes++, numRuns: Math.ceil(share * count), unbiased: true };
    for (const [i, choice] of fc.sample(fc.record(shape), drawn).entries()) {
      await sleep(choice.pauseMs);
      const kind = await fault(choice, i);
      made[kind] = (made[kind] ?? 0) + 1;
    }
  }
  const upTo = (max, min = 0) => fc.integer({ min, max });
  // Rows that are only in memory cannot mend an insert that a dying server left in some of its tables.
  const diskOrServer = turns();

  const killAgent = (agent, drip) =>
    lane(0.07, { pauseMs: upTo(6000), phaseMs: upTo(1000) }, async ({ phaseMs }, i) => {
      // Every third lives long enough to finish what the others left.
      if (i % 3 === 2) await sleep(6000);
      await drip.pause();
      await agent.ticked();
      await sleep(phaseMs);
      await agent.stop('SIGKILL');
      await agent.start();
      drip.resume();
      return 'agent killed';
    });

  const breakInserts = (agent, moments) =>
    lane(
      0.35,
      {
        pauseMs: upTo(100),
        spare: upTo(3),
        moment: fc.constantFrom(...moments),
        hung: fc.boolean(),
        hangMs: upTo(900, 100),
      },
      async ({ spare, moment, hung, hangMs }) => {
        await proxy.breakInsert({ spare, moment, hangMs: hung ? hangMs : 0, holding: agent.node.name });
        return `${hung ? 'hung' : 'cut'} ${moment}`;
      },
    );

  const outcomes = await Promise.allSettled([
    ...agents.map((agent, i) => killAgent(agent, drips[i])),
    // An insert that comes after its rows were written off with a dead agent's memory would count twice.
    breakInserts(
      agents[0],
      MOMENTS.filter((moment) => moment !== 'late'),
    ),
    breakInserts(agents[1], MOMENTS),
    lane(0.05, { pauseMs: upTo(14_000, 6000), awayMs: upTo(1000) }, async ({ awayMs }) => {
      await operator.stop('SIGKILL');
      await sleep(awayMs);
      await restartOperator(operator);
      return 'operator killed';
    }),
    lane(0.04, { pauseMs: upTo(14_000, 6000) }, async () => {
      await diskOrServer(() => clickhouse.restart());
      return 'ClickHouse killed';
    }),
    lane(0.07, { pauseMs: upTo(6000, 2000), fullMs: upTo(1000) }, async ({ fullMs }) => {
      await diskOrServer(async () => {
        // What the agent frees is taken too.
        const filling = setInterval(disk.fill, 20);
        await agents[0]
          .ticked()
          .then(() => sleep(fullMs))
          .finally(() => clearInterval(filling));
        disk.free();
      });
      return 'disk full';
    }),
  ]);
  for (const { reason } of outcomes) if (reason) throw reason;
  return made;
}
