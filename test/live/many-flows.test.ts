import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { configFile, startMeter } from '../lab/agents.js';
import { Host } from '../lab/host.js';
import { sum } from '../lab/talks.js';
import { run, scratchFolder } from '../support/process.js';
import { inProject } from '../support/project.js';
import { eventually, nextSecond } from '../support/wait.js';

const MAX_FLOWS = 16_384;

test('ebpf widens its tables for many flows and narrows them again, and counts exactly all the while', async (t) => {
  const flood = join(scratchFolder(), 'flood');
  const [here, there] = await Promise.all([Host.create('here'), Host.create('there')]);
  t.after(() => Promise.all([here.remove(), there.remove()]));
  await run(['cc', inProject('test/live/flood.c'), '-o', flood]);
  for (const host of [here, there]) await host.sh('sysctl -q net.ipv6.conf.default.disable_ipv6=1');
  await here.plug('eth0', there, 'eth0');
  await there.sh(`
    ip addr add 192.0.2.2/24 dev eth0
    ip neigh add 192.0.2.1 lladdr 02:00:00:00:00:99 dev eth0
    ip route add 198.18.0.0/15 via 192.0.2.1`);
  const sent = await there.count('inet', 'output', 'ip daddr 198.18.0.0/15');
  const capture = { source: 'ebpf', maxFlows: MAX_FLOWS };
  const meter = await startMeter(here, ['--config', configFile({ capture }), '--listen', 'off']);
  t.after(() => meter.stop('SIGKILL'));
  const mapped = () => readFileSync(`/proc/${meter.pid}/maps`, 'utf8').match(/bpf-map/g).length;
  const atFirst = mapped();
  const wideArrays = () => mapped() - atFirst;

  // The same flows each time, so no second has more than it must hold.
  let waves = 0;
  async function wave() {
    await nextSecond(50);
    await run([flood, 0, MAX_FLOWS], { namespace: there.namespace });
    waves++;
  }
  // Each turn gets its wide array for itself, after a second of its own.
  for (let tries = 0; wideArrays() < 2; tries++) {
    assert.ok(tries < 20, 'the tables were not widened');
    await wave();
  }
  for (let i = 0; i < 2; i++) await wave();
  await eventually(() => wideArrays() === 0, { seconds: 90 });
  await wave();

  const rows = await meter.finish();
  assert.deepEqual({ packets: sum(rows, 'packets'), bytes: sum(rows, 'bytes') }, await sent());
  const byServer = new Map();
  for (const row of rows)
    byServer.set(row.server_address, (byServer.get(row.server_address) ?? 0) + row.packets);
  assert.equal(byServer.size, MAX_FLOWS);
  assert.deepEqual(new Set(byServer.values()), new Set([waves]));
});
