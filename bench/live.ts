import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { jsonFile } from '../test/lab/agents.js';
import { Host } from '../test/lab/host.js';
import { startClickHouse } from '../test/support/clickhouse.js';
import { run, scratchFolder, start } from '../test/support/process.js';
import { startWeir } from '../test/support/weir.js';
import { machineCpu, processCpu } from './cpu.js';
import { packetsIn } from './nfdump.js';
import { interleave, median, printRows, spread } from './rounds.js';

const ROUNDS = 21;
const TARGET = 0.6;
const PACKETS = 1_000_000;
const [PODS, PORTS] = [100, 100];
/** By then a meter has dealt with the last second. */
const DRAIN_MS = 1400;

/** A 64-byte frame for each flow, to a MAC address that nobody has: the receiver meters it and drops it. */
function frames() {
  const frame = (pod, port) =>
    `{ eth(da=02:00:00:00:00:99), ipv4(saddr=10.244.1.${pod + 2}, daddr=10.244.2.2, id=${pod * PORTS + port + 1}), ` +
    `udp(sp=${40_000 + port}, dp=9000), fill(0x77, 22) }`;
  return Array.from({ length: PODS * PORTS }, (_, i) => frame(i % PODS, Math.floor(i / PODS))).join('\n');
}

function inventory() {
  const pod = (name, podIP) => ({
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name, namespace: 'bench', uid: name, creationTimestamp: '2020-01-01T00:00:00Z' },
    spec: { nodeName: 'node1' },
    status: { phase: 'Running', podIP, podIPs: [{ ip: podIP }] },
  });
  const clients = Array.from({ length: PODS }, (_, i) => pod(`client-${i}`, `10.244.1.${i + 2}`));
  const node = { apiVersion: 'v1', kind: 'Node', metadata: { name: 'node1', uid: 'node1' } };
  return { apiVersion: 'v1', kind: 'List', items: [node, pod('server', '10.244.2.2'), ...clients] };
}

/** A sender and a receiver of its own for each contender, so that all can stay up between their turns. */
async function lane(config) {
  const [sender, receiver] = await Promise.all([Host.create('sender'), Host.create('receiver')]);
  await sender.plug('out', receiver, 'in');
  await sender.sh('ip addr add 192.0.2.1/32 dev out');
  const trafgen = [
    'trafgen',
    '--dev',
    'out',
    '--conf',
    config,
    '--cpus',
    1,
    '--no-sock-mem',
    '--notouch-irq',
  ];
  return {
    namespace: receiver.namespace,
    send: () => run([...trafgen, '--num', PACKETS], { namespace: sender.namespace }),
  };
}

/** CPU added to the whole machine for each packet, less ClickHouse's own. True if the target is met. */
export async function live() {
  const config = join(scratchFolder(), 'frames.cfg');
  writeFileSync(config, frames());
  const lanes = { none: await lane(config), nfpcapd: await lane(config), ebpf: await lane(config) };
  const clickhouse = await startClickHouse({ namespace: lanes.ebpf.namespace });
  const flags = [
    '--source',
    'ebpf',
    '--interface',
    'in',
    '--inventory',
    jsonFile(inventory()),
    '--node-name',
    'node1',
  ];
  const weir = startWeir(['run', ...flags, '--clickhouse', clickhouse.url], lanes.ebpf);
  const flowFiles = scratchFolder();
  const nfpcapd = start(['nfpcapd', '-i', 'in', '-w', flowFiles], lanes.nfpcapd);

  const rates = [];
  const used = () => machineCpu() - processCpu(clickhouse.pid());
  const turnOf =
    ({ send }) =>
    async () => {
      const [before, began] = [used(), performance.now()];
      await send();
      rates.push(PACKETS / (performance.now() - began));
      await sleep(DRAIN_MS);
      return (used() - before) / PACKETS;
    };
  const turns = Object.fromEntries(Object.entries(lanes).map(([name, way]) => [name, turnOf(way)]));
  const sent = (ROUNDS + 1) * PACKETS;
  let costs;
  try {
    await weir.says(/"metering"/);
    await interleave(1, turns); // to warm up
    costs = await interleave(ROUNDS, turns);
    assert.equal((await weir.stop()).code, 0, weir.stderr);
    const stored = await clickhouse.query(
      "SELECT sum(packets) AS packets FROM flows WHERE server_pod = 'server'",
    );
    assert.deepEqual(stored, [{ packets: sent }], weir.stderr);
  } finally {
    await Promise.all([weir.stop(), nfpcapd.stop(), clickhouse.stop()]);
  }
  const missed = sent - (await packetsIn(flowFiles, 'proto udp'));

  const added = (name) => costs[name].map((cost, round) => cost - costs.none[round]);
  const share = median(added('ebpf')) / median(added('nfpcapd'));
  const met = share <= TARGET;
  const load = `${PODS * PORTS} flows of 64-byte UDP at about ${median(rates).toFixed(0)},000 packets a second`;
  printRows(`CPU per packet, ${load}, median of ${ROUNDS}`, [
    ['sending, with no meter', spread(costs.none, 0, 'ns')],
    ['added by nfpcapd', spread(added('nfpcapd'), 0, 'ns'), `it missed ${missed} of ${sent} packets`],
    [
      'added by weir run --source ebpf',
      spread(added('ebpf'), 0, 'ns'),
      `${share.toFixed(2)} of nfpcapd's; the target of ${TARGET} is ${met ? 'met' : 'MISSED'}`,
    ],
  ]);
  return met;
}
