import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { configFile, SOURCES } from '../lab/agents.js';
import { podName } from '../lab/objects.js';
import { buildSituations, NETWORKS } from '../lab/situations.js';
import { settle, Talk, VARIANTS } from '../lab/talks.js';
import { eventually } from '../support/wait.js';
import { weir } from '../support/weir.js';
import { startCluster } from './lab-cluster.js';

test("the operator's agents count once between them", async (t) => {
  const { lab, situations } = await buildSituations(NETWORKS['a bridge, and VXLAN on 8472']);
  t.after(() => lab.remove());
  const { node1, node2, web, db } = lab.hosts;
  const cluster = await startCluster(t, lab);
  for (const pod of lab.pods) await cluster.addPod(pod, { name: podName(pod) });
  await cluster.configure();
  const agents = { node2: await cluster.startAgent(node2) };

  await t.test("A7: while the client's node has no agent, the server's counts", async () => {
    const talk = new Talk({ client: web, server: db, port: 7101 });
    await talk.run();
    await cluster.holds(talk, { node: 'node2', client_workload: 'web' });
  });
  agents.node1 = await cluster.startAgent(node1);

  await t.test('a plain sum by workloads and Service, with no filter, is what was sent', async () => {
    await Promise.all(situations.map(({ talk }) => talk.run()));
    await settle();
    for (const { talk, expected } of situations) await cluster.holds(talk, expected);

    // All that passed between the lab's pods and nodes, IPv6 neighbour discovery aside.
    const truth = new Map();
    const earlier = {
      talk: new Talk({ client: web, server: db, port: 7101 }),
      expected: { client_workload: 'web', server_workload: 'db', service_name: '' },
    };
    for (const { talk, expected } of [earlier, ...situations]) {
      const key = [expected.client_workload, expected.server_workload, expected.service_name].join();
      const [byClient, byServer] = await Promise.all([talk.client.sent(), talk.server.sent()]);
      for (const { family, transport } of VARIANTS) {
        const bytes =
          byClient(family, transport, talk.fromPort).bytes + byServer(family, transport, talk.port).bytes;
        truth.set(key, (truth.get(key) ?? 0) + bytes);
      }
    }
    const select = 'SELECT client_workload, server_workload, service_name, sum(bytes) AS total FROM flows';
    const byKey = (rows) => new Map(rows.map(({ total, ...names }) => [Object.values(names).join(), total]));
    await eventually(async () => {
      const counted = byKey(await cluster.clickhouse.query(`${select} GROUP BY ALL`));
      // nftables was not asked for what the kernels say to each other, nor for the agents' own talk with the control plane.
      const chatter = byKey(
        await cluster.clickhouse.query(
          `${select} WHERE transport IN ('icmpv6', 'igmp') OR server_address = '10.77.0.1' GROUP BY ALL`,
        ),
      );
      const rest = [...counted].map(([key, total]) => [key, total - (chatter.get(key) ?? 0)]);
      assert.deepEqual(new Map(rest.filter(([, total]) => total !== 0)), truth);
    });
  });

  await t.test("weir cost gives each workload its senders' counters, within a zone and across", async () => {
    const truth = {};
    const add = (key, bytes) => (truth[key] = (truth[key] ?? 0) + bytes);
    for (const talk of [
      new Talk({ client: web, server: db, port: 7101 }),
      ...situations.map(({ talk }) => talk),
    ]) {
      const [one, other] = [talk.client, talk.server].map((host) => (host.node ?? host).zone);
      if (!one || !other) continue;
      const name = one === other ? 'same_zone' : 'cross_zone';
      for (const [sender, port, receiver] of [
        [talk.client, talk.fromPort, talk.server],
        [talk.server, talk.port, talk.client],
      ]) {
        const sent = await sender.sent();
        for (const { family, transport } of VARIANTS) {
          add(`${sender.name} ${name} sent`, sent(family, transport, port).bytes);
          add(`${receiver.name} ${name} received`, sent(family, transport, port).bytes);
        }
      }
    }
    assert.ok(truth['web cross_zone sent'] > 0 && truth['web same_zone sent'] > 0);
    const prices = configFile({ cost: { crossZone: { sent: 1000 } } });
    const flags = [
      '--clickhouse',
      cluster.clickhouse.url,
      '--config',
      prices,
      '--filter',
      'protocol=tcp,udp',
    ];
    const { stdout, stderr } = await weir(
      ['cost', '--until', String(2 ** 31), '--format', 'json', ...flags],
      {
        namespace: lab.wire.namespace,
      },
    );
    assert.notEqual(stdout, '', stderr);
    const { rows } = JSON.parse(stdout);
    const counted = rows.flatMap((row) =>
      ['same_zone', 'cross_zone'].flatMap((name) =>
        ['sent', 'received'].map((way) => [`${row.end.name} ${name} ${way}`, row[name][way]]),
      ),
    );
    assert.deepEqual(Object.fromEntries(counted.filter(([, bytes]) => bytes > 0)), truth);
    assert.equal(rows.find(({ end }) => end.name === 'web').money, truth['web cross_zone sent'] / 1e6);
  });

  /** Ends a talk from `web` to `db`, of which each node must have counted a part, and no second twice. */
  async function assertHandedOver(talk, talking) {
    await sleep(1500);
    await web.ask('hush');
    await talking;
    await cluster.holds(talk, { client_workload: 'web', server_workload: 'db' });
    const rows = talk.countedIn(await cluster.rows());
    assert.deepEqual(new Set(rows.map((row) => row.node)), new Set(['node1', 'node2']));
    const seconds = rows.map((row) => `${row.time} ${row.transport} ${row.client_address}`);
    assert.equal(new Set(seconds).size, seconds.length, 'no second counts twice');
  }

  await t.test(
    'an agent that is stopped just as its operator goes meters on until it can say so',
    async () => {
      const talk = new Talk({ client: web, server: db, port: 7102, untilHushed: true, midSecond: true });
      const talking = talk.run();
      await cluster.operator.stop();
      await agents.node1.says(/no feed from the operator/);
      const stopping = agents.node1.stop();
      await cluster.operator.restart();
      assert.equal((await stopping).code, 0, agents.node1.stderr);
      await assertHandedOver(talk, talking);
      agents.node1 = await cluster.startAgent(node1);
    },
  );

  for (const [i, source] of SOURCES.entries()) {
    await t.test(
      `A8: through a restart of each agent the roles hold and the total is exact, with ${source}`,
      async () => {
        await cluster.configure({ capture: { source } });
        await eventually(async () =>
          assert.match(
            await cluster.kubernetes.kubectl(['get', 'flowmeter', '--no-headers']),
            new RegExp(` ${source} `),
          ),
        );
        await sleep(2000);
        // The ports mislead. Rounds go in mid-second: one in flight at the edge of a handover could be missed.
        const talk = new Talk({
          client: web,
          server: db,
          port: 50_001 + i,
          fromPort: 1001 + i,
          untilHushed: true,
          midSecond: true,
        });
        const talking = talk.run();
        for (const node of [node1, node2]) {
          await sleep(2500);
          assert.equal((await agents[node.name].stop()).code, 0, agents[node.name].stderr);
          agents[node.name] = await cluster.startAgent(node);
        }
        await assertHandedOver(talk, talking);
      },
    );
  }
});
