import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startAccounting, startAgents } from '../lab/agents.js';
import { buildSituations, NETWORKS } from '../lab/situations.js';
import { settle, sum } from '../lab/talks.js';

const SOURCES = ['ebpf', 'pcap', 'conntrack'];

for (const name of ['a bridge, and VXLAN on 8472', 'routed veths']) {
  test(`the same traffic gives the same totals from ebpf, pcap and conntrack, on ${name}`, async (t) => {
    const { lab, situations } = await buildSituations(NETWORKS[name]);
    t.after(() => lab.remove());
    await Promise.all(lab.nodes.map(startAccounting));
    const agents = await Promise.all(SOURCES.map((source) => startAgents(lab, source)));
    const ran = await Promise.allSettled(situations.map(({ talk }) => talk.run()));
    await settle();
    const results = await Promise.all(agents.map(({ finish }) => finish()));
    for (const { reason } of ran) assert.ifError(reason);

    const rows = results[SOURCES.indexOf('conntrack')];
    for (const { title, talk, expected } of situations) {
      await t.test(`${title}, with conntrack`, async () => {
        await talk.check(rows, { ...expected, interface: 'conntrack', tcp_flags: null });
        assert.equal(sum(talk.rowsIn(rows), 'connections'), 2);
      });
    }
    // Of all rows, so that one for the overlay, or one counted on both nodes, shows.
    const totals = results.map((all) => {
      const talks = all.filter(({ transport }) => transport === 'tcp' || transport === 'udp');
      return { bytes: sum(talks, 'bytes'), packets: sum(talks, 'packets') };
    });
    assert.deepEqual(totals, [totals[2], totals[2], totals[2]]);
  });
}
