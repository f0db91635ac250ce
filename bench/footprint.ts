// What the agent takes over a long time: memory under churn and under a flood, and CPU at rest.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { processCpu } from './cpu.js';
import { DRAIN_MS, Node } from './node.js';
import { resident, verdict } from './operator.js';
import { interleave, median, printRows, spread } from './rounds.js';

const TARGET_MB = 128;
/** "Flat": how far the last quarter's memory may lie above the second's. */
const MAX_GROWTH = 1.05;
const TARGET_IDLE_PERCENT = 0.5;

const read = (path) => readFileSync(path, 'utf8');
const sumOf = (text, pattern) => [...text.matchAll(pattern)].reduce((sum, [, n]) => sum + Number(n), 0);

/** In MB: what is resident, mapped files included, and the eBPF maps. A map that is mapped counts once. */
function memoryOf(pid) {
  const maps = new Map();
  for (const fd of readdirSync(`/proc/${pid}/fdinfo`)) {
    try {
      const info = read(`/proc/${pid}/fdinfo/${fd}`);
      if (info.includes('map_type'))
        maps.set(sumOf(info, /map_id:\s+(\d+)/g), sumOf(info, /memlock:\s+(\d+)/g));
    } catch {
      // It has been closed meanwhile.
    }
  }
  const mapped = 1024 * sumOf(read(`/proc/${pid}/smaps`), /bpf-map\n[^]*?^Rss:\s+(\d+)/gm);
  const bpf = [...maps.values()].reduce((sum, bytes) => sum + bytes, 0) / 1e6;
  return { total: resident(pid).now - mapped / 1e6 + bpf, bpf };
}

/** Prints the memory, sampled each second, by quarters of the time. Gives its peak, whether it is flat, and the CPU. */
export async function watchMemory(title, load, minutes, check = assertExact) {
  return Node.with(async (node) => {
    const lane = await node.lane('in');
    const agent = await node.agent('ebpf', ['in']);
    const samples = [];
    const sampler = setInterval(() => samples.push(memoryOf(agent.pid)), 1000);
    const halfway = sleep(minutes * 30_000).then(() => processCpu(agent.pid));
    await lane.send(load, 60 * minutes).finally(() => clearInterval(sampler));
    const cores = (processCpu(agent.pid) - (await halfway)) / (minutes * 30e9);
    await sleep(DRAIN_MS);
    const counted = await agent.finish();
    const totals = samples.map(({ total }) => total);
    const quarters = [0, 1, 2, 3].map((i) =>
      totals.slice((i * totals.length) / 4, ((i + 1) * totals.length) / 4),
    );
    const lost = counted.losses.map(({ reason, packets }) => `${reason} ${packets}`).join(', ') || 'none';
    printRows(`${title}, for ${minutes} min: the agent's memory`, [
      ...quarters.map((quarter, i) => [`quarter ${i + 1}`, spread(quarter, 0, 'MB')]),
      [
        'of which eBPF maps',
        spread(
          samples.map(({ bpf }) => bpf),
          0,
          'MB',
        ),
      ],
      ['its CPU in the second half', `${cores.toFixed(3)} cores`],
      ['packets sent', String(lane.packets), `losses: ${lost}`],
    ]);
    check(counted, lane);
    return {
      cores,
      peak: Math.max(...totals),
      flat: median(quarters[3]) <= MAX_GROWTH * median(quarters[1]),
    };
  });
}

function assertExact(counted, { packets, bytes }) {
  assert.deepEqual(counted, { packets, bytes, unnamed: 0, losses: [] });
}

export async function memory(minutes = 20) {
  const load = { frame: 64, flows: 10_000, life: 20, rate: 20_000 };
  const { peak, flat } = await watchMemory('10,000 active flows, 1,000 replaced each second', load, minutes);
  console.log(
    `  The peak is ${peak.toFixed(0)} MB; ${verdict(peak <= TARGET_MB && flat, `${TARGET_MB} MB, flat,`)}.`,
  );
  return peak <= TARGET_MB && flat;
}

/** An agent that is idle adds nothing outside its process, and the machine's noise would hide so little. */
export function idle() {
  return Node.with(async (node) => {
    await node.host.sh(`for i in {1..250}; do
      echo link add veth$i up type veth peer name pod$i; echo link set pod$i up
    done | ip -batch -`);
    const lane = await node.lane('in');
    const agents = {
      'no traffic': await node.agent('ebpf', ['veth*']),
      '100 flows a second': await node.agent('ebpf', ['veth*', 'in']),
    };
    const [warmUp, rounds, seconds] = [30, 5, 15];
    const sending = lane.send({ frame: 64, flows: 100, rate: 128 }, warmUp + rounds * seconds);
    await sleep(warmUp * 1000);
    const used = () => Object.values(agents).map(({ pid }) => processCpu(pid));
    const { all } = await interleave(rounds, {
      async all() {
        const before = used();
        await sleep(seconds * 1000);
        return used().map((after, i) => (after - before[i]) / (seconds * 1e7));
      },
    });
    await sending;
    await sleep(DRAIN_MS);
    assertExact(await agents['100 flows a second'].finish(), lane);
    const percents = (i) => all.map((round) => round[i]);
    const met = median(percents(0)) <= TARGET_IDLE_PERCENT;
    printRows(
      `The agent's CPU on 250 veths, as a share of one core, median of ${rounds}`,
      Object.keys(agents).map((name, i) => [
        name,
        spread(percents(i), 2, '%'),
        i ? '' : verdict(met, `${TARGET_IDLE_PERCENT}%`),
      ]),
    );
    return met;
  });
}
