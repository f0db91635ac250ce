// What names and health add to the agent's CPU per packet. docs/health.md gives the load.
import assert from 'node:assert/strict';
import { measure } from './cost.js';
import { EXTRAS_TARGET, METERS, switched, weir } from './meters.js';
import { Node } from './node.js';
import { verdict } from './operator.js';
import { median, printRows, spread } from './rounds.js';

const SOURCES = ['ebpf', 'pcap'];
const TRIAL = { load: { flows: 10_000, life: 200 }, rounds: 9, seconds: 2 };

/** The figure counts only if the agent counted every packet, and did the work that it was asked for. */
async function check(node, { meter, sent, counted }, isOn) {
  assert.deepEqual([counted.packets + counted.unnamed, counted.losses], [sent.packets, []]);
  const [found] = await node.clickhouse.query(`
    SELECT sum(connections) AS opened, count(rtt_us) AS timed, sum(ifNull(retransmits, 0)) AS repeated,
      uniqExactIf((client_address, client_port, server_address), server_name != '') AS named, count(drops) AS watched
    FROM ${meter.database}.flows WHERE protocol = 6`);
  const { opened, timed, repeated, named, watched } = found;
  // Some connections are under way as the load begins, and some as it ends.
  const shares = [timed / opened, named / opened, (100 * repeated) / sent.packets, Math.min(1, watched)];
  assert.ok(
    shares.every((share) => Math.abs(share - Number(isOn)) < 0.1),
    JSON.stringify(found),
  );
}

export async function extras() {
  const starts = { none: METERS.none.start };
  for (const source of SOURCES) {
    starts[`${source}-off`] = weir(source, switched(false));
    starts[`${source}-on`] = weir(source, switched(true));
  }
  const results = await Node.with(async (node) => {
    const measured = await measure(node, starts, TRIAL);
    for (const name of Object.keys(starts).slice(1)) await check(node, measured[name], name.endsWith('on'));
    return measured;
  });
  const ratio = (source) => median(results[`${source}-on`].added) / median(results[`${source}-off`].added);
  const row = (label, { added, own }, ...notes) => [
    label,
    spread(added, 0, 'ns'),
    [`${own.toFixed(0)} ns in its own processes`, ...notes].join('; '),
  ];
  const rate = `${(results.none.rate / 1000).toFixed(0)},000 packets a second`;
  printRows(`10,000 TLS connections, ${rate}: CPU added per packet, median of ${TRIAL.rounds}`, [
    ['sending, with no meter', spread(results.none.outside, 0, 'ns')],
    ...SOURCES.flatMap((source) => [
      row(`${source}, names and health off`, results[`${source}-off`]),
      row(
        `${source}, both on`,
        results[`${source}-on`],
        `${ratio(source).toFixed(2)} times that`,
        verdict(ratio(source) <= EXTRAS_TARGET, EXTRAS_TARGET),
      ),
    ]),
  ]);
  return SOURCES.every((source) => ratio(source) <= EXTRAS_TARGET);
}
