// The loads under which the meters' CPU is compared.
import assert from 'node:assert/strict';
import { compareCosts } from './cost.js';
import { watchMemory } from './footprint.js';
import { verdict } from './operator.js';

const ALL = ['tc', 'libpcap', 'nfpcapd', 'softflowd', 'pmacctd', 'ebpf', 'pcap'];
const fresh = (flows) => ({ frame: 64, flows, life: 1, rate: flows });

export const live = () =>
  compareCosts({
    title: '64-byte UDP at full rate in 10,000 flows',
    load: { frame: 64, flows: 10_000 },
    names: ALL.toSpliced(-1, 0, 'bare'),
    rounds: 9,
    seconds: 5,
    targets: { ebpf: 0.35, pcap: 0.75 },
  });

export const gigabit = () =>
  compareCosts({
    title: '1 Gbit/s of full-size frames in 1,000 flows',
    load: { frame: 1514, flows: 1000, rate: Math.ceil(1e9 / 8 / 1514) },
    names: ALL,
    rounds: 9,
    targets: { ebpf: 0.6 },
  });

export const newFlows = () =>
  compareCosts({
    title: 'A new flow with each packet',
    load: fresh(100_000),
    names: ['nfpcapd', 'softflowd', 'pmacctd', 'ebpf'],
    rounds: 7,
    seconds: 4,
    targets: { ebpf: 0.6 },
  });

/** The agent's CPU and memory under a load and under ten times its flows and packets, and then past `maxFlows`. */
export async function tenfold() {
  const steady = (flows) => ({ frame: 64, flows, rate: 2 * flows });
  let met = true;
  for (const [title, load] of Object.entries({ 'lasting flows': steady, 'new flows a second': fresh })) {
    const small = await watchMemory(`10,000 ${title}`, load(10_000), 1);
    const large = await watchMemory(`100,000 ${title}`, load(100_000), 1);
    const growth = large.cores / small.cores;
    console.log(`  The agent's CPU grew ${growth.toFixed(1)} times; ${verdict(growth <= 10, 10)}.`);
    met &&= growth <= 10;
  }
  return (await flood()) && met;
}

/** More flows than `maxFlows`. Those that find no room are stored with no names, and ClickHouse may fall behind. */
export async function flood() {
  const { flat } = await watchMemory('200,000 new flows a second', fresh(200_000), 1, (counted, sent) => {
    const lost = counted.losses.filter(({ reason }) => reason !== 'table_full');
    assert.equal(
      counted.packets + counted.unnamed + lost.reduce((sum, { packets }) => sum + packets, 0),
      sent.packets,
    );
  });
  console.log(`  Past its bound the memory is ${flat ? 'flat' : 'STILL GROWING'}.`);
  return flat;
}
