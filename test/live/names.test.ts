import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { configFile, jsonFile, manifestOf, SOURCES, startMeter } from '../lab/agents.js';
import { Lab } from '../lab/lab.js';
import { listOf } from '../lab/objects.js';
import { settle, sum } from '../lab/talks.js';
import { run, scratchFolder, start } from '../support/process.js';
import { inProject } from '../support/project.js';
import { eventually, nextSecond } from '../support/wait.js';
import { parseLines } from '../support/weir.js';

const lab = await Lab.build({
  vxlan: 8472,
  nodes: { node1: ['web', 'cache'], node2: ['db'] },
  services: { dns: { backend: 'db', port: 53 }, orders: { backend: 'db', port: 443, targetPort: 8443 } },
});
after(() => lab.remove());
const { node1, web, cache, db, outside } = lab.hosts;
const { dns, orders } = lab.services;
const inventory = ['--inventory', jsonFile(listOf(lab))];

for (const host of [node1, web, cache, db, outside]) {
  // On one core, since a veth keeps the order only of what one core sends.
  const command = ['taskset', '-c', '0', process.execPath, '--import', 'tsx', 'test/lab/name-peer.ts'];
  host.startPeer = () => start(command, { namespace: host.namespace, cwd: inProject('.'), keepStdin: true });
}
const zone = {
  'shop.example': Object.values(outside.addresses),
  'big.example': Object.values(outside.addresses),
  'orders.example': Object.values(orders.addresses),
};
await Promise.all([
  ...Object.values(db.addresses).map((address) => db.ask('resolver', { address, zone })),
  ...Object.values(outside.addresses).map((address) => outside.ask('resolver', { address, zone })),
  db.ask('listen', { port: 8443 }),
  outside.ask('listen', { port: 443 }),
]);

const WITHOUT_BPF = { capabilities: ['NET_RAW', 'NET_ADMIN'] };
let nextPort = 47_000;

/** Gives the client's port. */
async function dial(client, order, address, options) {
  const fromPort = nextPort++;
  await client.ask(order, { address, port: 443, fromPort, ...options });
  return fromPort;
}

const rowsFrom = (rows, port) => rows.filter((row) => row.client_port === port && row.transport === 'tcp');
/** The second of its SYN may end before the hello. */
const lastName = (rows, port) => rowsFrom(rows, port).at(-1)?.server_name;

async function visit(family) {
  const [resolver, away] = [dns.addresses[family], outside.addresses[family]];
  const byName = async (name, from = resolver) =>
    dial(web, 'say', await web.ask('resolve', { resolver: from, name }));
  const late = { hello: { name: 'late.example', before: 4000 } };
  return {
    shop: await byName('shop.example'),
    big: await byName('big.example'),
    orders: await byName('orders.example'),
    masqueraded: await byName('shop.example', away),
    neighbour: await dial(cache, 'say', away),
    node: await dial(node1, 'say', away),
    openssl: await dial(web, 'openssl', away, { name: 'openssl.example' }),
    late: await dial(web, 'say', away, late),
    lateToService: await dial(cache, 'say', orders.addresses[family], late),
  };
}

test('servers are named through DNAT, masquerade and an overlay', async (t) => {
  const meter = (source, flags = [], options = {}) =>
    startMeter(node1, ['--source', source, ...inventory, ...flags], options);
  const meters = await Promise.all([
    ...SOURCES.map((source) => meter(source)),
    ...SOURCES.map((source) => meter(source, ['--interface', 'eth0'])),
    meter('pcap', [], WITHOUT_BPF),
  ]);
  t.after(() => Promise.all(meters.map((one) => one.stop('SIGKILL'))));
  const visits = [await visit(4), await visit(6)];
  await nextSecond(100);
  for (const ports of visits) {
    for (const fromPort of [ports.shop, ports.big, ports.late]) await web.ask('say', { fromPort });
    await cache.ask('say', { fromPort: ports.lateToService });
  }
  await settle();
  const results = await Promise.all(
    meters.map((one, i) => one.finish({ losing: i === 4 ? ['names_cut'] : [] })),
  );
  const namesIn = (rows, ports) =>
    Object.fromEntries(Object.entries(ports).map(([title, port]) => [title, lastName(rows, port)]));
  const expected = {
    ...{ shop: 'shop.example', big: 'big.example', orders: 'orders.example', masqueraded: 'shop.example' },
    ...{ neighbour: '', node: '' },
    ...{ openssl: 'openssl.example', late: 'late.example', lateToService: 'late.example' },
  };

  for (const [i, source] of SOURCES.entries()) {
    await t.test(
      `by UDP, TCP and hellos of one or several segments, for the client that asked, with ${source}`,
      () => {
        for (const ports of visits) {
          assert.deepEqual(namesIn(results[i], ports), expected);
          const lasting = rowsFrom(results[i], ports.shop);
          assert.ok(lasting.length > 1 && lasting.every((row) => row.server_name === 'shop.example'));
          const [{ service_name, server_workload }] = rowsFrom(results[i], ports.orders);
          assert.deepEqual([service_name, server_workload], ['orders', 'db']);
        }
      },
    );
    await t.test(`by a hello that is seen only past the NAT, or only in the tunnel, with ${source}`, () => {
      for (const ports of visits) {
        const { late, lateToService, neighbour } = namesIn(results[2 + i], ports);
        assert.deepEqual([late, lateToService, neighbour], ['late.example', 'late.example', '']);
      }
    });
  }
  await t.test("without CAP_BPF, pcap lacks only a name in a hello's later segment, and counts that", () => {
    for (const ports of visits)
      assert.deepEqual(namesIn(results[4], ports), { ...expected, late: 'shop.example', lateToService: '' });
  });
});

test('the switches work while it runs, and a flood of DNS is cut short and counted', async (t) => {
  const file = configFile({ names: { dns: false, tls: false } });
  const meter = (source, options = {}) =>
    startMeter(node1, ['--source', source, '--config', file, '--interface', web.veth], options);
  const meters = await Promise.all([...SOURCES.map((source) => meter(source)), meter('pcap', WITHOUT_BPF)]);
  t.after(() => Promise.all(meters.map((one) => one.stop('SIGKILL'))));
  const address = outside.addresses[4];
  async function namesNow() {
    await web.ask('resolve', { resolver: dns.addresses[4], name: 'shop.example' });
    const ports = [
      await dial(web, 'say', address),
      await dial(web, 'say', address, { hello: { name: 'tls.example', before: 900 } }),
    ];
    const rowsOf = (meter) => parseLines(meter.stdout);
    await eventually(async () => {
      for (const fromPort of ports) await web.ask('say', { fromPort });
      return meters.every((meter) => ports.every((port) => rowsFrom(rowsOf(meter), port).length > 1));
    });
    return meters.map((meter) => ports.map((port) => lastName(rowsOf(meter), port)));
  }
  async function becomes(names, expected) {
    writeFileSync(file, JSON.stringify(manifestOf({ names })));
    await eventually(async () =>
      assert.deepEqual(
        await namesNow(),
        meters.map(() => expected),
      ),
    );
  }
  const [flooded, program] = ['198.18.0.0', join(scratchFolder(), 'flood')];
  await run(['cc', inProject('test/live/flood.c'), '-o', program]);
  await node1.sh(`ip route add blackhole ${flooded}`);
  // Enough for more than 20,000 in one second, wherever the edge falls. It must be quick on a busy machine too.
  const flood = () => run(['nice', '-n', -15, program, 0, 45_000, 53], { namespace: web.namespace });
  const sent = await web.count('inet', 'output', `ip daddr ${flooded} udp dport 53`);
  const isCounted = (meter) => meter.stderr.includes('names_missed');

  await flood();
  assert.deepEqual((await namesNow()).flat(), Array(6).fill(''));
  assert.ok(!meters.some(isCounted), 'packets were copied with the switches off');
  await becomes({ dns: true, tls: false }, ['shop.example', 'shop.example']);
  await eventually(async () => {
    await flood();
    await eventually(() => meters.every(isCounted), { seconds: 5 });
  });
  await becomes({ dns: false, tls: true }, ['', 'tls.example']);

  const { packets, bytes } = await sent();
  for (const meter of meters) {
    const rows = await meter.finish({ mayLose: ['names_missed', 'names_cut'] });
    const counted = rows.filter((row) => row.server_address === flooded && row.server_port === 53);
    assert.deepEqual([sum(counted, 'client_packets'), sum(counted, 'client_bytes')], [packets, bytes]);
  }
});
