import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { writeSyntheticCapture } from '../../bench/synth-pcap.js';
import { byTshark, entriesOfRows, tally, totalOf } from '../replay/traffic.js';
import { startCollector } from '../support/collector.js';
import { captureOf, decode, listenTcp, startNfcapd } from '../support/ipfix.js';
import { freePort, run, scratchFolder, start } from '../support/process.js';
import { startPrometheus } from '../support/prometheus.js';
import { eventually } from '../support/wait.js';
import { WEIR, weir } from '../support/weir.js';

const COLUMNS = ['client', 'server']
  .flatMap((end) => ['address', 'port', 'packets', 'bytes'].map((field) => `${end}_${field}`))
  .join();
const ISO = "'%Y-%m-%dT%H:%M:%SZ'";
const linesOf = (rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join('');
const sum = (points) => points.reduce((total, { value }) => total + value, 0);
const secondOf = (text) => Math.floor(Date.parse(text) / 1000);

test('one run goes to every sink, each set by its flag, and all have what tshark counts', async (t) => {
  const folder = scratchFolder();
  const [capture, ndjson, sqlite, data] = ['in.pcap', 'rows.ndjson', 'flows.db', 'data'].map((name) =>
    join(folder, name),
  );
  writeSyntheticCapture(capture, { packets: 3000, flows: 100, seconds: 5 });
  const metricsAt = `127.0.0.1:${await freePort()}`;
  const keep = async (starting, end = 'stop') => {
    const one = await starting;
    t.after(one[end]);
    return one;
  };
  const [truth, collector, prometheus, nfcapd, overTcp] = await Promise.all([
    byTshark(capture),
    keep(startCollector()),
    keep(startPrometheus({ static_configs: [{ targets: [metricsAt] }] })),
    keep(startNfcapd(), 'kill'),
    listenTcp(t),
  ]);
  const [packets, bytes] = totalOf(truth);
  assert.equal(packets, 3000);

  const flags = [
    ...['--data-dir', data, '--sqlite', sqlite, '--prometheus', metricsAt, '--output', 'ndjson'],
    ...['--otlp', collector.httpUrl, '--otlp-logs', collector.httpUrl],
    ...['--ipfix', nfcapd.address, '--ipfix', `tcp://127.0.0.1:${overTcp.port}`, '--no-ipfix-names'],
  ];
  const line = [process.execPath, WEIR, 'replay', capture, ...flags].map((word) => `'${word}'`).join(' ');
  // With stderr on a terminal, the summary goes there while the rows go to stdout.
  const replay = start(['script', '-qec', `exec ${line} > '${ndjson}'`, '/dev/null'], {
    keepStdin: true,
    env: { TERM: 'xterm', SHELL: '/bin/sh' },
  });
  t.after(() => replay.stop());
  const { code, stdout: screen } = await replay.exited;
  assert.equal(code, 0, screen);

  const rowByRow = {
    NDJSON: () => entriesOfRows(readFileSync(ndjson, 'utf8')),
    async ClickHouse() {
      const select = `SELECT replace(toString(time), ' ', 'T') || 'Z' AS time, protocol, ${COLUMNS} FROM flows`;
      return entriesOfRows(
        (await weir(['query', '--data-dir', data, '--format', 'JSONEachRow', select])).stdout,
      );
    },
    async SQLite() {
      const select = `SELECT strftime(${ISO}, time) AS time, protocol, ${COLUMNS} FROM flows`;
      return entriesOfRows(linesOf(JSON.parse(await run(['sqlite3', '-json', sqlite, select]))));
    },
    'the log records': () =>
      eventually(() => {
        const rows = collector
          .records()
          .map(({ time, attributes }) => ({ ...attributes, time: new Date(time * 1000) }));
        return rows.reduce((total, row) => total + row.packets, 0) >= packets && entriesOfRows(linesOf(rows));
      }),
    async 'IPFIX over UDP, by nfcapd'() {
      const { records, gaps } = await nfcapd.finish();
      assert.equal(gaps, 0);
      return records.map((r) => ({
        ...{ second: secondOf(`${r.first}Z`), protocol: r.proto, packets: r.in_packets, bytes: r.in_bytes },
        ...{ from: r.src4_addr ?? r.src6_addr, fromPort: r.src_port },
        ...{ to: r.dst4_addr ?? r.dst6_addr, toPort: r.dst_port },
      }));
    },
    async 'IPFIX over TCP, by tshark'() {
      const { records, complaints } = await decode(captureOf(...overTcp.sessions));
      assert.deepEqual([complaints, records.flatMap(({ names }) => names)], [[], []]);
      return records.map((r) => ({
        ...{ second: secondOf(r.abstimestart), protocol: r.protocol },
        ...{ packets: Number(r.packets), bytes: Number(r.octets) },
        ...{ from: r.srcaddr ?? r.srcaddrv6, fromPort: r.srcport },
        ...{ to: r.dstaddr ?? r.dstaddrv6, toPort: r.dstport },
      }));
    },
  };
  for (const [name, entries] of Object.entries(rowByRow))
    await t.test(`${name}: each flow, direction and second`, async () =>
      assert.deepEqual(tally(await entries()), truth),
    );

  await t.test('the summary', () => {
    const [, ...counts] = /Traffic +([\d,]+) bytes .*, ([\d,]+) packets/.exec(screen);
    assert.deepEqual(
      counts.map((count) => Number(count.replaceAll(',', ''))),
      [bytes, packets],
    );
  });

  const totals = (of) =>
    eventually(async () =>
      assert.deepEqual([sum(await of('bytes')), sum(await of('packets'))], [bytes, packets]),
    );
  await t.test('OTLP metrics', () => totals((measure) => collector.points(`weir.flow.${measure}`)));
  // The endpoint has gone since its last scrape.
  const scraped = (selector) => prometheus.query(`last_over_time(${selector}[10m])`);
  await t.test('Prometheus', () => totals((measure) => scraped(`weir_flow_${measure}_total`)));

  await t.test('Prometheus has the series of OTLP, and no other', async () => {
    const series = (name, labels, value) => {
      const pairs = Object.entries(labels).filter(([key]) => !['__name__', 'job', 'instance'].includes(key));
      return `${name} ${pairs.map(([key, text]) => `${key.replaceAll('.', '_')}=${text}`).sort()} ${value}`;
    };
    const byScrape = await scraped('{__name__=~"weir_.*"}');
    const byOtlp = collector.points();
    assert.ok(byOtlp.some(({ name }) => name === 'weir.agent.losses'));
    assert.deepEqual(
      byScrape.map(({ labels, value }) => series(labels.__name__, labels, value)).sort(),
      byOtlp
        .map(({ name, attributes, value }) =>
          series(`${name.replaceAll('.', '_').replace(/_time$/, '_time_seconds')}_total`, attributes, value),
        )
        .sort(),
    );
  });
});
