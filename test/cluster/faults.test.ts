import assert from 'node:assert/strict';
import { test } from 'node:test';
import { settle, sum, Talk } from '../lab/talks.js';
import { build, only } from '../lab/trials.js';
import { smallDisk } from '../support/disk.js';
import { scratchFolder } from '../support/process.js';
import { eventually } from '../support/wait.js';
import { BURST, BURST_GAP_MS, Drip, injectFaults, restartOperator, startWireProxy } from './fault-run.js';
import { startCluster } from './lab-cluster.js';
import { SpoolingAgent } from './spooling-agent.js';

const SEED = Number(process.env.WEIR_FAULT_SEED ?? 1);
const COUNT = Number(process.env.WEIR_FAULT_COUNT ?? 100);
const patiently = (check) => eventually(check, { seconds: 120 });

test('faults', async (t) => {
  const lab = await build(t, {
    nodes: { node1: ['web', 'cache', 'job'], node2: ['db', 'backup'] },
    services: { orders: { backend: 'db', port: 80, targetPort: 5432 } },
  });
  const { node1, node2, web, cache, job, db, backup } = lab.hosts;
  const cluster = await startCluster(t, lab);
  const { kubernetes, clickhouse, collector, operator } = cluster;
  for (const pod of [web, cache, db, backup]) await cluster.addPod(pod);
  const jobPod = await cluster.addPod(job);
  const proxy = await startWireProxy(t, lab.wire, clickhouse.url);
  await cluster.configure({ clickhouse: { url: proxy.url } });
  const disk = smallDisk(8);
  const agents = [
    new SpoolingAgent(operator, node1, `${disk.path}/spool`),
    new SpoolingAgent(operator, node2, scratchFolder()),
  ];
  t.after(() => Promise.all(agents.map((agent) => agent.stop('SIGKILL'))));
  await Promise.all(agents.map((agent) => agent.start()));
  await patiently(async () => assert.equal((await cluster.condition('Ready')).status, 'True'));

  await t.test(
    'C1: spooled rows and held ticks outlast SIGKILL, and keep the names that they had',
    async () => {
      const through = { client: job, server: db, port: 5432, dial: lab.services.orders };
      const [spooled, held] = [41_001, 41_002].map((fromPort) => new Talk({ ...through, fromPort }));
      await clickhouse.stop();
      await spooled.run();
      held.serving = spooled.serving;
      await settle();
      await patiently(() =>
        collector
          .points('weir.flow.bytes')
          .some(({ attributes }) => attributes['source.k8s.workload.name'] === 'job'),
      );
      await patiently(() =>
        ['size', 'age'].every((gauge) =>
          collector.points(`weir.agent.spool.${gauge}`).some(({ value }) => value > 0),
        ),
      );
      // This one goes on through the kill, and the server's node counts it while the client's has no agent.
      const steady = new Talk({
        client: web,
        server: db,
        port: 7001,
        variants: only('udp'),
        untilHushed: true,
        pause: 50,
      });
      const talking = steady.run();
      await held.run();
      await settle();
      await agents[0].ticked();
      await agents[0].stop('SIGKILL');

      // Nothing but the journal knows any more whose the address was, or where its connections went.
      await kubernetes.deletePod(jobPod);
      await node1.sh('conntrack -F 2>&1');
      await patiently(() =>
        collector
          .points('weir.flow.bytes')
          .some(
            ({ attributes, resource }) =>
              resource['k8s.node.name'] === 'node2' && attributes['source.k8s.workload.name'] === 'web',
          ),
      );
      await web.ask('hush');
      await talking;
      await cluster.addPod(job, { name: 'successor', deployment: 'successor' });
      await Promise.all([clickhouse.restart(), restartOperator(operator)]);
      await agents[0].start();

      const names = { client_pod: 'job-1', server_pod: 'db-1', service_name: 'orders', node: 'node1' };
      await patiently(async () => {
        const rows = await cluster.rows();
        for (const talk of [spooled, held]) {
          const own = rows.filter((row) => row.client_port === talk.fromPort);
          const sent = await job.sent();
          for (const { family, transport } of talk.variants) {
            const alike = own.filter(
              (row) => row.transport === transport && row.client_address === job.addresses[family],
            );
            assert.equal(sum(alike, 'client_bytes'), sent(family, transport, talk.fromPort).bytes);
          }
          for (const row of own) assert.deepEqual(row, { ...row, ...names });
        }
        const steadyRows = steady.rowsIn(rows);
        assert.deepEqual(new Set(steadyRows.map(({ node }) => node)), new Set(['node1', 'node2']));
        const seconds = steadyRows.map((row) => `${row.time} ${row.client_address}`);
        assert.equal(new Set(seconds).size, seconds.length, 'two nodes counted one second');
        await steady.check(rows);
      });
      assert.deepEqual(await clickhouse.query('SELECT * FROM losses'), []);
    },
  );

  await t.test(
    `${COUNT} faults from seed ${SEED} leave no row twice, and each one stored or in losses`,
    async (t) => {
      const drips = [new Drip(web, cache, 8000), new Drip(db, backup, 9000)];
      const truths = await Promise.all(
        drips.map(({ client, firstPort }) =>
          client.count('inet', 'output', `udp dport ${firstPort}-${firstPort + 999}`),
        ),
      );
      // So that no other traffic is among what is lost.
      const ignore = { cidrs: ['10.77.0.0/24', 'fd00::/8', 'fe80::/10', 'ff00::/8', '224.0.0.0/4'] };
      await cluster.configure({ clickhouse: { url: proxy.url }, otlp: undefined, capture: { ignore } });
      for (const { server } of drips)
        await server.sh(
          "nft 'table inet quiet { chain in { type filter hook input priority 0; udp dport 8000-9999 drop; }; }'",
        );
      await patiently(() => agents.every((agent) => /"generation":2.*"settings applied"/.test(agent.log)));
      const lossesOf = async (node) => {
        const sql = `SELECT reason, sum(count) AS count, sum(packets) AS packets, sum(bytes) AS bytes
        FROM losses WHERE node = '${node.name}' GROUP BY reason`;
        return Object.fromEntries((await clickhouse.query(sql)).map(({ reason, ...sums }) => [reason, sums]));
      };
      for (const agent of agents) {
        assert.equal((await agent.stop()).code, 0, agent.log);
        await agent.start();
      }

      for (const drip of drips) drip.resume();
      const parts = { agents, drips, operator, clickhouse, proxy, disk };
      const made = await injectFaults({ seed: SEED, count: COUNT, ...parts }).finally(() =>
        Promise.all(drips.map((drip) => drip.pause())),
      );
      t.diagnostic(JSON.stringify(made));
      assert.ok(Object.values(made).reduce((a, b) => a + b) >= COUNT);
      await Promise.all(
        agents.map(async (agent) => {
          await agent.ticked();
          // What is left of a backlog goes with the next start.
          for (;;) {
            assert.equal((await agent.stop()).code, 0, agent.log);
            if (!/rows stay in the spool/.test(agent.process.stderr)) break;
            await agent.start();
          }
          assert.deepEqual(agent.files(''), ['ledger']);
        }),
      );
      assert.match(agents[0].log, /its disk is full/);

      // A datagram that passes at a second's edge is dropped in the next, and then each has a row of its own.
      const datagrams =
        'client_ip, client_port, server_port FROM flows WHERE server_port BETWEEN 8000 AND 9999';
      for (const rows of [
        `time, ${datagrams}`,
        `${datagrams} AND packets > 0`,
        `${datagrams} AND (packets = 0 OR drops > 0)`,
        "node, time, interface, direction FROM interface_traffic WHERE transport = 'udp' AND interface LIKE 'veth%'",
      ]) {
        assert.deepEqual(await clickhouse.query(`SELECT ${rows} GROUP BY ALL HAVING count() > 1`), []);
      }
      for (const [i, { node }] of agents.entries()) {
        const { firstPort, client, server } = drips[i];
        const where = `WHERE server_port BETWEEN ${firstPort} AND ${firstPort + 999}`;
        const [stored, ...rollups] = await Promise.all(
          ['flows', 'flows_1m', 'flows_1h'].map((table) =>
            clickhouse.query(
              `SELECT client_workload, server_workload, sum(packets) AS p, sum(bytes) AS b FROM ${table} ${where} GROUP BY ALL`,
            ),
          ),
        );
        assert.deepEqual(rollups, [stored, stored]);
        assert.deepEqual(
          stored.map((row) => [row.client_workload, row.server_workload]),
          [[client.name, server.name]],
        );
        const [sent, losses] = [await truths[i](), await lossesOf(node)];
        t.diagnostic(`${node.name}: ${JSON.stringify({ sent, stored: stored[0].p, losses })}`);
        const {
          spool_torn: torn = { packets: 0, bytes: 0 },
          tick_lost: ticks = { count: 0 },
          ...others
        } = losses;
        assert.deepEqual(others, {});
        // A tick that a full disk did not take is listed as a second, since nobody has counted its packets.
        const missing = sent.packets - stored[0].p - torn.packets;
        assert.ok(
          missing >= 0 && missing <= ticks.count * BURST * (1 + 1000 / BURST_GAP_MS),
          `${missing} are missing`,
        );
        if (node === node2)
          assert.deepEqual([missing, torn.packets], [0, 0], 'only a full disk may cost anything');
        assert.equal(sent.bytes - stored[0].b - torn.bytes, (missing * sent.bytes) / sent.packets);
      }
    },
  );
});
