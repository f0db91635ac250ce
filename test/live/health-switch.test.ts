// Health on one host: its switches, its privileges, and offloads.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { configFile, manifestOf, SOURCES, startMeter } from '../lab/agents.js';
import { Host } from '../lab/host.js';
import { settle, sum } from '../lab/talks.js';
import { dropAt, EVERY_SEVENTH, retransmittedBy } from '../lab/troubles.js';
import { eventually } from '../support/wait.js';
import { parseLines } from '../support/weir.js';

const SERVER = { address: '10.9.0.2', port: 7000 };

/** Two hosts, on a veth pair with its offloads on. */
async function pair(t) {
  const [here, there] = await Promise.all(['here', 'there'].map((name) => Host.create(name)));
  t.after(() => Promise.all([here.remove(), there.remove()]));
  await here.sh(`
    ip link add eth0 up type veth peer name eth0 netns ${there.namespace}
    ip addr add 10.9.0.1/24 dev eth0`);
  await there.sh(`ip link set eth0 up; ip addr add ${SERVER.address}/24 dev eth0`);
  await there.ask('serve', SERVER);
  return { here, there };
}

describe('health on one host', { concurrency: true }, () => {
  for (const source of SOURCES) {
    test(`the switches work on a running meter, which misses no packet and invents no retransmit, with ${source}`, async (t) => {
      const { here, there } = await pair(t);
      const file = configFile({ capture: { source }, health: { tcp: true, drops: false } });
      const meter = await startMeter(here, ['--config', file]);
      const shape = { rounds: 1, size: 100, reply: 100, pause: 50, untilHushed: true };
      const talk = here.ask('tcp', { ...SERVER, fromPort: 47_000, ...shape });
      let port = 7100;

      async function switchTo(tcp, drops) {
        writeFileSync(file, JSON.stringify(manifestOf({ capture: { source }, health: { tcp, drops } })));
        const rowsTo = (port) => parseLines(meter.stdout).filter((row) => row.server_port === port);
        await eventually(() => {
          const latest = rowsTo(SERVER.port).at(-1);
          assert.deepEqual([latest.retransmits !== null, latest.drops !== null], [tcp, drops]);
        });
        assert.equal(await here.ask('knock', { ...SERVER, port: ++port }), 'ECONNREFUSED');
        await eventually(() => sum(rowsTo(port), 'packets') === 2);
        const total = (column) => (rowsTo(port)[0][column] === null ? null : sum(rowsTo(port), column));
        assert.deepEqual([total('refused'), total('drops')], [tcp ? 1 : null, drops ? 1 : null]);
      }
      await switchTo(true, false);
      await switchTo(false, true);
      await switchTo(true, false);

      await Promise.all([talk, here.ask('hush')]);
      await settle();
      const rows = (await meter.finish()).filter((row) => row.server_port === SERVER.port);
      assert.equal(sum(rows, 'client_packets'), (await here.sent())(4, 'tcp', 47_000).packets);
      assert.ok(sum(rows, 'retransmits') <= (await retransmittedBy(here, there)));
      assert.doesNotMatch(meter.stderr, /the source has changed/);
    });
  }

  test('without the capabilities for BPF, drops are NULL and a warning says why, and TCP is measured', async (t) => {
    const { here } = await pair(t);
    const meter = await startMeter(here, ['--source', 'pcap'], { capabilities: ['NET_ADMIN', 'NET_RAW'] });
    await meter.says(/drops are not counted.*missing CAP_BPF, CAP_PERFMON.*health\.drops/);
    await here.ask('knock', { ...SERVER, port: 7100 });
    await settle();
    const rows = (await meter.finish()).filter((row) => row.server_port === 7100);
    assert.equal(sum(rows, 'refused'), 1);
    assert.ok(rows.every(({ drops }) => drops === null));
  });

  test('with offloads on, ebpf counts the segments that the kernel sent again', async (t) => {
    const { here, there } = await pair(t);
    const dropped = await dropAt(there, 'input', EVERY_SEVENTH);
    const meter = await startMeter(here, ['--source', 'ebpf']);
    await here.ask('tcp', { ...SERVER, rounds: 4, size: 300_000, reply: 10 });
    await settle();
    const rows = await meter.finish();
    const [retransmitted, superPackets] = [await retransmittedBy(here, there), await dropped()];
    assert.equal(sum(rows, 'retransmits'), retransmitted);
    assert.ok(sum(rows, 'drops') > superPackets && sum(rows, 'drops') <= retransmitted);
  });

  test("the drops of a namespace that is not metered are nobody's", async (t) => {
    const [{ here }, other] = await Promise.all([pair(t), pair(t)]);
    const meter = await startMeter(here, ['--source', 'ebpf']);
    await Promise.all([
      here.ask('knock', { ...SERVER, port: 7100 }),
      other.here.ask('knock', { ...SERVER, port: 7101 }),
    ]);
    await settle();
    const rows = (await meter.finish()).filter(({ drops }) => drops > 0);
    assert.deepEqual(
      rows.map((row) => [row.server_port, row.drops]),
      [[7100, 1]],
    );
  });
});
