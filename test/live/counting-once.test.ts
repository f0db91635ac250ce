import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { jsonFile, SOURCES, startAgents } from '../lab/agents.js';
import { listOf } from '../lab/objects.js';
import { buildSituations, NETWORKS } from '../lab/situations.js';
import { settle } from '../lab/talks.js';
import { scratchFolder, start } from '../support/process.js';
import { parseLines, weir } from '../support/weir.js';

async function startTcpdump(node) {
  const file = join(scratchFolder(), 'any.pcap');
  const command = [
    'tcpdump',
    '-i',
    'any',
    '-Z',
    'root',
    '-s',
    256,
    '-B',
    16_384,
    '--immediate-mode',
    '-w',
    file,
  ];
  const tcpdump = start(command, { namespace: node.namespace });
  await tcpdump.says(/listening on/);
  return async () => {
    assert.match((await tcpdump.stop('SIGINT')).stderr, /^0 packets dropped by kernel/m);
    return file;
  };
}

async function replay(file, ...flags) {
  const { code, stdout, stderr } = await weir(['replay', file, '--no-store', '--output', 'ndjson', ...flags]);
  assert.equal(code, 0, stderr);
  return parseLines(stdout);
}

for (const [name, network] of Object.entries(NETWORKS)) {
  test(`on ${name}`, async (t) => {
    const { lab, situations } = await buildSituations(network);
    t.after(() => lab.remove());
    // Both sources and tcpdump watch the same traffic, each knowing nothing of the others.
    const agents = await Promise.all(SOURCES.map((source) => startAgents(lab, source)));
    const captures = await Promise.all(lab.nodes.map(startTcpdump));
    const ran = await Promise.allSettled(situations.map(({ talk }) => talk.run()));
    await settle();
    const results = await Promise.all(agents.map(({ finish }) => finish()));
    const files = await Promise.all(captures.map((stop) => stop()));
    for (const { reason } of ran) assert.ifError(reason);

    for (const [i, rows] of results.entries()) {
      for (const { title, talk, expected, enters } of situations) {
        await t.test(`${title}, with ${SOURCES[i]}`, () =>
          talk.check(rows, { ...expected, ...(enters && { interface: enters }) }),
        );
      }
      await t.test(
        `A2: no row for an overlay or for anything else that nobody sent, with ${SOURCES[i]}`,
        () => {
          const known = new Set(situations.flatMap(({ talk }) => talk.rowsIn(rows)));
          assert.deepEqual(
            rows.filter((row) => !known.has(row) && !['icmpv6', 'igmp'].includes(row.transport)),
            [],
          );
        },
      );
    }

    const inventory = jsonFile(listOf(lab));
    const replayed = await Promise.all(
      lab.nodes.map((node, i) => replay(files[i], '--inventory', inventory, '--node-name', node.name)),
    );
    const unnamed = await replay(files[0]);
    for (const { title, talk, expected } of situations.filter(({ title }) => !title.startsWith('A6'))) {
      await t.test(`A14: tcpdump -i any of ${title}`, async () => {
        await talk.check(replayed.flat(), expected);
        await talk.check(unnamed, { client_address: talk.client.addresses });
      });
    }
  });
}
