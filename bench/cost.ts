// The CPU that each meter adds to the whole machine under one load. docs/performance.md gives the method.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { machineCpu } from './cpu.js';
import { EXTRAS_TARGET, METERS } from './meters.js';
import { DRAIN_MS, Node } from './node.js';
import { verdict } from './operator.js';
import { compile, converse } from './programs.js';
import { interleave, median, printRows, spread } from './rounds.js';

const WARM_UP_SECONDS = 25;
/** By then the agent has forgotten its last conversations, and is at rest. */
const SETTLE_MS = 25_000;
const REST_MS = 20_000;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** Gives a function that reads the clocks: each meter's processes, and all of the machine but those and the servers. */
async function clocksOf(node, meters) {
  const reader = node.keep(converse([await compile('bench/programs/cpu-of.c')]));
  const groups = [[process.pid, ...node.servers], ...Object.values(meters).map(({ pids }) => pids)];
  return async () => {
    const used = await reader.ask(groups.flat());
    const rest = machineCpu() - sum(used);
    const [, ...own] = groups.map(({ length }) => sum(used.splice(0, length)));
    return {
      at: performance.now(),
      rest,
      ...Object.fromEntries(Object.keys(meters).map((name, i) => [name, own[i]])),
    };
  };
}

/** `starts` has what starts each meter, by its lane's name. One must be `none`. */
export async function measure(node, starts, { load, rounds, seconds }) {
  const names = Object.keys(starts);
  const [lanes, meters] = [{}, {}];
  for (const name of names) {
    lanes[name] = await node.lane(name);
    meters[name] = await starts[name](node, name, load.flows);
  }
  const read = await clocksOf(node, meters);
  // Meters have code to compile and tables to grow: all at once at a gentle rate, and then each at the full one.
  await Promise.all(names.map((name) => lanes[name].send({ ...load, rate: 10_000 }, WARM_UP_SECONDS)));
  for (const name of names) await lanes[name].send(load, seconds);
  await sleep(DRAIN_MS);
  const first = await read();
  const turnOf = (lane) => async () => {
    const before = await read();
    const packets = await lane.send(load, seconds);
    return { packets, outside: ((await read()).rest - before.rest) / packets };
  };
  const turns = await interleave(
    rounds,
    Object.fromEntries(names.map((name) => [name, turnOf(lanes[name])])),
  );
  await sleep(SETTLE_MS);
  const last = await read();
  await sleep(REST_MS);
  const rested = await read();

  const results = {};
  for (const name of names) {
    // A meter may finish its work long after its turn, so its own CPU is that of the whole run, less its waiting.
    const waiting = last.at - first.at - rounds * seconds * 1000;
    const atRest = (rested[name] - last[name]) / (rested.at - last.at);
    const packets = turns[name].map((turn) => turn.packets);
    const own = (last[name] - first[name] - atRest * waiting) / sum(packets);
    results[name] = {
      own,
      added: turns[name].map(({ outside }, round) => outside - turns.none[round].outside + own),
      outside: turns[name].map(({ outside }) => outside),
      rate: median(packets) / seconds,
      sent: lanes[name],
      meter: meters[name],
      counted: await meters[name].finish(),
    };
  }
  return results;
}

/** Prints the costs of turns of so many `seconds`, and gives whether `targets`, as shares of nfpcapd's, are met. */
export async function compareCosts({ title, load, names, rounds, seconds = 2, targets = {} }) {
  const starts = Object.fromEntries(['none', ...names].map((name) => [name, METERS[name].start]));
  const results = await Node.with((node) => measure(node, starts, { load, rounds, seconds }));
  const share = (name) => median(results[name].added) / median(results.nfpcapd.added);
  const extras = results.bare && share('ebpf') / share('bare');
  const rate = `${(results.none.rate / 1000).toFixed(0)},000 packets a second`;
  printRows(`${title}, ${rate}: CPU added per packet, median of ${rounds}`, [
    ['sending, with no meter', spread(results.none.outside, 0, 'ns')],
    ...names.map((name) => {
      const { added, own, sent, counted } = results[name];
      const missed = 1 - (counted.packets ?? sent.packets) / sent.packets;
      const notes = [
        `${share(name).toFixed(2)} of nfpcapd's`,
        `${own.toFixed(0)} ns in its own processes`,
        missed !== 0 && `NOT EXACT: it missed ${(100 * missed).toPrecision(2)}% of the packets`,
        name === 'bare' &&
          `with them on, ${extras.toFixed(2)} times this: ${verdict(extras <= EXTRAS_TARGET, EXTRAS_TARGET)}`,
        name in targets && verdict(share(name) <= targets[name], targets[name]),
      ];
      return [METERS[name].label, spread(added, 0, 'ns'), notes.filter(Boolean).join('; ')];
    }),
  ]);
  for (const { sent, counted } of names.map((name) => results[name]).filter(({ counted }) => counted.losses))
    assert.deepEqual(counted, { packets: sent.packets, bytes: sent.bytes, unnamed: 0, losses: [] });
  return (
    !(extras > EXTRAS_TARGET) && Object.entries(targets).every(([name, target]) => share(name) <= target)
  );
}
