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

const ROUNDS = 7;
const TARGET = 0.6;
const [WARM_UP, PACKETS] = [1_000_000, 3_000_000];
const [PODS, PORTS] = [100, 100];
/** By then a meter has dealt with the last second. */
const DRAIN_MS = 1700;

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

/** CPU added to the whole machine for each packet. True if the target is met. */
export async function live() {
  const [sender, node] = await Promise.all([Host.create('sender'), Host.create('node')]);
  await sender.plug('out', node, 'in');
  const { namespace } = node;
  const clickhouse = await startClickHouse({ namespace });
  const config = join(scratchFolder(), 'frames.cfg');
  writeFileSync(config, frames());
  const send = (count) =>
    run(['trafgen', '--dev', 'out', '--conf', config, '--cpus', 1, '--num', count, '--no-sock-mem', '--notouch-irq'], { namespace: sender.namespace });

  const rates = [];
  async function measure() {
    await send(WARM_UP);
    await sleep(DRAIN_MS);
    const others = () => machineCpu() - processCpu(clickhouse.pid());
    const [before, began] = [others(), performance.now()];
    await send(PACKETS);
    rates.push(PACKETS / (performance.now() - began));
    await sleep(DRAIN_MS);
    return (others() - before) / PACKETS;
  }

  const names = jsonFile(inventory());
  const weir = (source) => async () => {
    const flags = ['--source', source, '--interface', 'in', '--inventory', names, '--node-name', 'node1'];
    const meter = startWeir(['run', ...flags, '--clickhouse', clickhouse.url], { namespace });
    await meter.says(/"metering"/);
    const cost = await measure();
    assert.equal((await meter.stop()).code, 0, meter.stderr);
    const [{ packets }] = await clickhouse.query("SELECT sum(packets) AS packets FROM flows WHERE server_pod = 'server'");
    assert.equal(packets, WARM_UP + PACKETS, meter.stderr);
    await clickhouse.query('DROP DATABASE weir SYNC');
    return cost;
  };

  const shortfalls = [];
  let costs;
  try {
    costs = await interleave(ROUNDS, {
      none: measure,
      async nfpcapd() {
        const folder = scratchFolder();
        const meter = start(['nfpcapd', '-i', 'in', '-w', folder], { namespace });
        await sleep(500);
        const cost = await measure();
        await meter.stop();
        shortfalls.push(WARM_UP + PACKETS - (await packetsIn(folder, 'proto udp')));
        return cost;
      },
      ebpf: weir('ebpf'),
    });
  } finally {
    await clickhouse.stop();
  }

  const added = (name) => costs[name].map((cost, round) => cost - costs.none[round]);
  const share = median(added('ebpf')) / median(added('nfpcapd'));
  const met = share <= TARGET;
  const load = `${PODS * PORTS} flows of 64-byte UDP at about ${median(rates).toFixed(0)},000 packets a second`;
  printRows(`CPU per packet, ${load}, median of ${ROUNDS}`, [
    ['sending, with no meter', spread(costs.none, 0, 'ns')],
    ['added by nfpcapd', spread(added('nfpcapd'), 0, 'ns'), `it missed at most ${Math.max(...shortfalls)} packets a round`],
    [
      'added by weir run --source ebpf',
      spread(added('ebpf'), 0, 'ns'),
      `${share.toFixed(2)} of nfpcapd's; the target of ${TARGET} is ${met ? 'met' : 'MISSED'}`,
    ],
  ]);
  return met;
}
