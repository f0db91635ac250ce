// Chromium on stores that a lab cannot fill, and on the states in which there is nothing to show.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { parseAllDocuments } from 'yaml';
import { openEmbedded } from '../../store/embedded/client.js';
import { configFile } from '../lab/agents.js';
import { batchOf } from '../store/batches.js';
import { ethernet, filler, ip, pcap, START, udp } from '../support/packets.js';
import { scratchFolder } from '../support/process.js';
import { eventually } from '../support/wait.js';
import { weir } from '../support/weir.js';
import { openTab, startBrowser, startPage } from './browser.js';
import { estate, HOSTILE, store, storeHistory } from './invented.js';

const dataDir = scratchFolder();
const database = await openEmbedded(dataDir);
const [browser, { start, end }] = await Promise.all([startBrowser(), storeHistory(database)]);
const LATER = end + 600;
await store(database, [batchOf(estate(200), { time: LATER })]);
const config = configFile({
  cost: { currency: 'EUR', crossZone: { sent: 1000, received: 500 }, internet: { sent: 9000 } },
});
const page = await startPage(['serve', '--data-dir', dataDir, '--config', config]);
after(() => Promise.all([browser.close(), page.stop(), database.close()]));

const shows = (read, expected) => eventually(async () => assert.deepEqual(await read(), expected));
const open = (t, query = '', options = {}) =>
  openTab(t, browser, `${page.url}?from=${start}&to=${end}${query}`, options);
const value = async (sql, where, table = 'flows') =>
  (await database.query(`SELECT ${sql} AS value FROM ${table} WHERE ${where}`))[0].value;
const kilobytes = (bytes) => `${(bytes / 1000).toFixed(1)} kB`;
const SHOWN = HOSTILE.replace('\x1b', '\\u001b').replace('\u202e', '\\u202e');

/** The colour at the top of the chart, at a second. */
function capAt(tab, second) {
  return tab.locator('.chart').evaluate(
    (chart, share) => {
      const [canvas, { offsetLeft, offsetTop, offsetWidth }] = [
        chart.querySelector('canvas'),
        chart.querySelector('.u-over'),
      ];
      const column = canvas
        .getContext('2d')
        .getImageData(offsetLeft + share * offsetWidth, offsetTop - 2, 1, 4).data;
      const at = [0, 12].find((at) => column[at + 3] === 255);
      const hex =
        at === undefined
          ? ''
          : `#${[...column.slice(at, at + 3)].map((part) => part.toString(16).padStart(2, '0')).join('')}`;
      return (
        ['loss', 'silence'].find((name) => getComputedStyle(chart).getPropertyValue(`--${name}`) === hex) ??
        'none'
      );
    },
    (second - start) / (end - start),
  );
}

test('a loss and a silent node are marked on the chart and in words, in both themes', async (t) => {
  const tab = await open(t, '', { colorScheme: 'dark' });
  const marks = () => Promise.all([20, 55, 101].map((second) => capAt(tab, start + second)));
  const ground = () =>
    tab.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.documentElement).backgroundColor)[0]));
  await shows(marks, ['none', 'silence', 'loss']);
  assert.ok((await ground()) < 50);
  await tab.keyboard.press('t');
  await shows(marks, ['none', 'silence', 'loss']);
  await tab.reload();
  await tab.getByText('1 node was silent').click();
  assert.ok((await ground()) > 200);
  const [loss, silence] = await tab.locator('.marks li').allTextContents();
  assert.match(loss, /node-a42 packets that the kernel dropped/);
  assert.match(silence, /node-bstored nothing for 30 s/);
});

test('in, out and within are those of SQL, in the legend and in the height of their bands', async (t) => {
  const tab = await openTab(t, browser, `${page.url}?from=${start}&to=${start + 1}&filter=namespace%3Dshop`);
  const [client, server] = ['client', 'server'].map((side) => `(${side}_namespace = 'shop')`);
  const where = (ends) => `time = ${start} AND ${ends}`;
  const expected = [
    await value(`sum(if(${client}, server_bytes, client_bytes))`, where(`${client} != ${server}`)),
    await value(`sum(if(${client}, client_bytes, server_bytes))`, where(`${client} != ${server}`)),
    await value('sum(bytes)', where(`${client} AND ${server}`)),
  ];
  const total = expected[0] + expected[1] + expected[2];
  await shows(
    async () => (await tab.panel('Throughput').locator('.legend li').allTextContents()).slice(0, 3),
    ['In', 'Out', 'Within'].map((label, at) => `${label} ${kilobytes(expected[at])}`),
  );
  const heights = await tab.locator('.chart canvas').evaluate((canvas) => {
    const column = canvas.getContext('2d').getImageData(canvas.width * 0.4, 0, 1, canvas.height).data;
    const pixels = Array.from({ length: canvas.height }, (_, y) => column.slice(4 * y, 4 * y + 4));
    return ['blue', 'teal', 'violet'].map((name) => {
      const parts = getComputedStyle(canvas).getPropertyValue(`--${name}`).match(/\w\w/g);
      return pixels.filter((pixel) => parts.every((part, at) => Math.abs(parseInt(part, 16) - pixel[at]) < 8))
        .length;
    });
  });
  const painted = heights[0] + heights[1] + heights[2];
  for (const [at, height] of heights.entries())
    assert.ok(Math.abs(height / painted - expected[at] / total) < 0.05, `${heights} px for ${expected}`);
});

test('a rate is the bytes over the time shown', async (t) => {
  const tab = await open(t, '&filter=port%3D8123');
  const rate = `${kilobytes((await value('sum(bytes)', 'server_port = 8123')) / (end - start))}/s`;
  await shows(async () => (await tab.rows('Conversations')).map(({ Rate }) => Rate), [rate]);
  await shows(() => tab.panel('Top talkers').locator('ol a > .muted').allTextContents(), [rate, rate]);
});

test('the filter holds on the map, and for health and cost', async (t) => {
  const tab = await open(t, '&filter=port%3D8123');
  const view = (name) => tab.getByRole('navigation').getByRole('link', { name }).click();
  await shows(async () => Object.keys(await tab.nodes()).sort(), ['data/db', 'data/etl']);
  await view('Health');
  await shows(
    () => tab.panel('Trouble over time').locator('.legend li', { hasText: /^Re/ }).allTextContents(),
    ['Retransmits 0', 'Resets 120', 'Refused 120'],
  );
  await view('Cost');
  await shows(
    async () => (await tab.rows('Cost')).map(({ Workload }) => Workload).sort(),
    ['data/db', 'data/etl'],
  );
});

test('keys zoom about the middle, and move by half of the time shown', async (t) => {
  const tab = await open(t);
  await shows(tab.total, await value('sum(bytes)', `time < ${end}`));
  for (const [key, from, to] of [
    ['+', start + 30, start + 90],
    [']', start + 60, start + 120],
    ['[', start + 30, start + 90],
    ['-', start, end],
  ]) {
    await tab.keyboard.press(key);
    await shows(tab.state, { from: String(from), to: String(to) });
    await shows(tab.total, await value('sum(bytes)', `time >= ${from} AND time < ${to}`));
  }
});

test('it zooms out to months, on the rollups', async (t) => {
  const tab = await open(t);
  await tab.getByRole('combobox', { name: 'Time range' }).selectOption('All that is stored');
  await shows(tab.total, await value('sum(bytes)', 'true', 'flows_1h'));
  assert.ok((await tab.total()) > (await value('sum(bytes)', 'true')));
  await tab.getByText('A step is 6 h').waitFor();
});

test('200 workloads fit the width with none on another, and with names that can be read', async (t) => {
  const tab = await openTab(t, browser, `${page.url}?from=${LATER}&to=${LATER + 1}`);
  await shows(async () => Object.keys(await tab.nodes()).length, 200);
  const [map, nodes] = [await tab.locator('.map').boundingBox(), Object.values(await tab.nodes())];
  for (const a of nodes) {
    assert.ok(a.left >= map.x && a.right <= map.x + map.width && a.bottom <= map.y + map.height);
    assert.equal(
      nodes.filter((b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)
        .length,
      1,
    );
  }
  const pixels = await tab
    .locator('.node')
    .first()
    .evaluate(
      (node) =>
        (parseFloat(getComputedStyle(node).fontSize) * node.getBoundingClientRect().width) / node.offsetWidth,
    );
  assert.ok(pixels >= 11, `${pixels} px`);
  await tab.getByRole('link', { name: /^accounts\/api,/ }).hover();
  const peers = await value(
    'uniqExact(client_namespace, client_workload, server_namespace, server_workload)',
    "'accounts/api' IN (client_namespace || '/' || client_workload, server_namespace || '/' || server_workload)",
  );
  await shows(() => tab.locator('.lit .edge').count(), peers);
});

test('D7: a hostile name or label stays text on the map, in tables, links, completions and the SQL', async (t) => {
  const tab = await open(t);
  await shows(async () => SHOWN in (await tab.nodes()), true);
  await tab.panel('Conversations').getByRole('link', { name: SHOWN }).click();
  await shows(tab.total, await value('sum(bytes)', "server_address = '8.8.4.5'"));
  await tab.panel('Throughput').getByRole('button', { name: 'SQL' }).click();
  await tab.getByRole('dialog').getByText('<script>alert(1)</script>').waitFor();
  await tab.keyboard.press('Escape');
  await tab.getByRole('combobox', { name: 'Filter' }).fill('label=script');
  await tab.getByRole('option', { name: `team=${SHOWN}` }).click();
  await shows(tab.total, await value('sum(bytes)', "server_address = '10.1.0.2'"));
  assert.equal(await tab.locator('#page script, #page img:not([src="icon.svg"])').count(), 0);
});

test('names, health, cost, policies and captures each have a view', async (t) => {
  const tab = await open(t);
  const view = (name) => tab.getByRole('navigation').getByRole('link', { name }).click();
  const first = async (panel, ...columns) =>
    columns.map(
      (
        (row) => (column) =>
          row[column]
      )((await tab.rows(panel))[0]),
    );

  await view('Names');
  await shows(
    () => first('Names from DNS and TLS', 'Name', 'Total'),
    ['api.example.com', await value('sum(bytes)', "server_name = 'api.example.com'")],
  );

  await view('Health');
  await tab.getByRole('button', { name: 'Drops' }).click();
  await shows(
    () => first('Conversations in trouble', 'Client', 'Server', 'Drops', 'Drop reason'),
    ['data/etl', 'shop/db', await value('sum(drops)', 'true'), 'NETFILTER_DROP'],
  );
  await shows(
    () => first('Slowest handshakes', 'Client', 'Handshake'),
    ['shop/web', await value('round(avg(rtt_us))', 'true')],
  );
  assert.equal((await tab.rows('Slowest handshakes')).length, 1);

  await view('Cost');
  const [sent, received] = await Promise.all(
    ['server', 'client'].map((side) => value(`sum(${side}_bytes)`, "server_zone = 'b'")),
  );
  await shows(async () => {
    const row = (await tab.rows('Cost')).find(({ Workload }) => Workload === 'shop/db');
    return [row['Cross zone sent'], row['Cross zone received'], row.EUR];
  }, [sent, received, (sent * 1000 + received * 500) / 1e9]);
  const [, spent, monthly] = /^([\d.]+) EUR over 2 min, or ([\d,.]+) EUR in 30 days/.exec(
    await tab.panel('Cost').locator('.summary').textContent(),
  );
  assert.equal((monthly.replaceAll(',', '') / (30 * 24 * 30)).toFixed(2), spent);
  assert.match(await tab.download('Cost'), new RegExp(`shop,db,0,0,0,${sent},${received},`));

  await view('Policy');
  await tab.getByRole('link', { name: 'shop', exact: true }).click();
  const policies = parseAllDocuments(await tab.download('Suggested NetworkPolicies', 'Download')).map(
    (document) => document.toJS(),
  );
  assert.deepEqual(policies.find(({ metadata }) => metadata.name === 'weir-web').spec.podSelector, {
    matchLabels: { team: 'front' },
  });

  await view('Captures');
  await tab.getByText('sudo weir capture').waitFor();
});

test('a panel with nothing to list does not deny the traffic that there is', async (t) => {
  const tab = await open(t, '&filter=port%3D53');
  await shows(tab.total, await value('sum(bytes)', 'server_port = 53'));
  await tab.getByRole('combobox', { name: 'Group by' }).selectOption('Services');
  await tab.panel('Top talkers').getByText('None of this traffic went to a Service').waitFor();
  await tab.getByRole('combobox', { name: 'Group by' }).selectOption('Names');
  await tab.panel('Top talkers').getByText('No server in this traffic has a known name').waitFor();
  await tab.getByRole('navigation').getByRole('link', { name: 'Health' }).click();
  await tab.getByRole('combobox', { name: 'Filter' }).fill('port=8123');
  await tab.keyboard.press('Enter');
  await tab.panel('Slowest handshakes').getByText('No handshake was timed').waitFor();
});

test('with a token, on an empty store, then a capture with no pods, then with Weir gone', async (t) => {
  const folder = scratchFolder();
  const empty = await openEmbedded(folder);
  t.after(() => empty.close());
  await store(empty, []);
  const token = 'a-token-of-some-length';
  const own = await startPage(['serve', '--data-dir', folder], { env: { WEIR_WEB_TOKEN: token } });
  t.after(() => own.stop());
  const tab = await openTab(t, browser, own.url);
  for (const [given, answer] of [
    ['wrong', 'That is not the token.'],
    [token, 'Nothing is stored yet'],
  ]) {
    await tab.getByLabel('Token').fill(given);
    await tab.keyboard.press('Enter');
    await tab.getByText(answer).waitFor();
  }

  const file = join(scratchFolder(), 'host.pcap');
  const packet = (to, port, size, second) => ({
    second: START + second,
    data: ethernet(
      ip({ from: '192.0.2.1', to, protocol: 17 }, udp({ from: 50_000, to: port }, filler(size - 28))),
    ),
  });
  writeFileSync(
    file,
    pcap([
      packet('192.0.2.2', 123, 100, 0),
      packet('192.0.2.3', 514, 1000, 1),
      packet('192.0.2.3', 161, 400, 2),
    ]),
  );
  assert.equal((await weir(['replay', file, '--data-dir', folder])).code, 0);
  await shows(tab.talkers, [
    ['192.0.2.1', 1500],
    ['192.0.2.3', 1400],
    ['192.0.2.2', 100],
  ]);
  await tab
    .panel('Map')
    .getByRole('link', { name: /^192.0.2.3,/ })
    .click();
  await shows(tab.talkers, [
    ['514/udp', 1000],
    ['161/udp', 400],
  ]);
  assert.match(await tab.download('Conversations'), /192\.0\.2\.1,.*192\.0\.2\.3,.*udp,514,1000,/);

  await own.stop();
  await tab.getByRole('alert').getByText('Weir does not answer').waitFor();
  assert.equal(await tab.total(), 1400);
});
