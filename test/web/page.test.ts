// Chromium on the page, while an agent meters real traffic in the lab.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { openEmbedded } from '../../store/embedded/client.js';
import { jsonFile } from '../lab/agents.js';
import { Lab } from '../lab/lab.js';
import { listOf } from '../lab/objects.js';
import { Talk } from '../lab/talks.js';
import { scratchFolder } from '../support/process.js';
import { eventually } from '../support/wait.js';
import { startWeir } from '../support/weir.js';
import { openTab, startBrowser, startPage } from './browser.js';

const lab = await Lab.build({
  nodes: { node1: ['web', 'cart', 'db', 'late'] },
  services: { orders: { backend: 'db', port: 80, targetPort: 5432 } },
});
const { web, cart, db, late, outside, node1 } = lab.hosts;
const inventory = listOf(lab);
for (const { metadata } of inventory.items)
  if (/^(db|orders)/.test(metadata.name)) metadata.namespace = 'data';
const dataDir = scratchFolder();
const meter = startWeir(
  ['run', '--data-dir', dataDir, '--inventory', jsonFile(inventory), '--node-name', 'node1'],
  { namespace: node1.namespace },
);
const [browser] = await Promise.all([startBrowser(), meter.says(/"msg":"metering"/)]);
// The agent's own page is on the loopback of its namespace.
const page = await startPage(['serve', '--data-dir', dataDir]);
const database = await openEmbedded(dataDir);
after(async () => {
  await Promise.all([browser.close(), page.stop(), meter.stop(), database.close()]);
  await lab.remove();
});

const steady = { rounds: 20, pause: 150 };
await Promise.all([
  new Talk({ client: web, server: db, port: 5432, dial: lab.services.orders, ...steady }).run(),
  new Talk({ client: web, server: cart, port: 8080, size: 100, reply: 300, ...steady }).run(),
  new Talk({ client: cart, server: outside, port: 443, size: 50, reply: 50, ...steady }).run(),
]);
const to = Math.ceil(Date.now() / 1000) + 1;
const { from } = await eventually(async () => {
  const { settled, stored } = await page.get('status');
  return settled >= to && stored;
});

const within = (range) => `time >= ${range.from} AND time < ${range.to}`;
const bytes = async (where, range = { from, to }) =>
  (await database.query(`SELECT sum(bytes) AS total FROM flows WHERE ${within(range)} AND (${where})`))[0]
    .total;
const at = (column, value) => `'${value}' IN (client_${column}, server_${column})`;
const shows = (read, expected) => eventually(async () => assert.deepEqual(await read(), expected));
const open = (t, query = '') => openTab(t, browser, `${page.url}?from=${from}&to=${to}${query}`);

test('one click leads from a namespace to a workload to its conversations, with the numbers of SQL', async (t) => {
  const tab = await open(t);
  await shows(tab.total, await bytes('true'));
  await shows(
    async () => (await tab.talkers()).slice(0, 2),
    [
      ['shop', await bytes(at('namespace', 'shop'))],
      ['data', await bytes(at('namespace', 'data'))],
    ],
  );
  await tab.panel('Top talkers').getByRole('link', { name: /^shop/ }).press('Enter');
  await shows(
    async () => (await tab.talkers()).slice(0, 2),
    [
      ['web', await bytes(at('workload', 'web'))],
      ['cart', await bytes(at('workload', 'cart'))],
    ],
  );
  await shows(
    () =>
      tab.evaluate(
        () =>
          document.activeElement.querySelector('.who').textContent === 'web' &&
          document.activeElement.tagName,
      ),
    'A',
  );
  await tab.panel('Top talkers').getByRole('link', { name: /^web/ }).click();
  assert.equal(tab.state().filter, 'namespace=shop workload=web');
  const expected = await database.query(`SELECT concat(server_namespace, '/', server_workload) AS Server,
    concat(toString(server_port), '/', transport) AS Port, sum(client_bytes) AS Sent, sum(server_bytes) AS Received,
    sum(packets) AS Packets FROM flows WHERE ${within({ from, to })} AND client_workload = 'web' AND server_port > 0
    GROUP BY ALL ORDER BY Sent + Received DESC`);
  assert.equal(expected.length, 4);
  const conversations = async () =>
    (await tab.rows('Conversations'))
      .filter(({ Port }) => Port.includes('/'))
      .map(({ Server, Port, Sent, Received, Packets }) => ({ Server, Port, Sent, Received, Packets }));
  await shows(conversations, expected);

  await tab.reload();
  await shows(conversations, expected);
  await tab.getByRole('button', { name: 'Total' }).click();
  await shows(conversations, expected.toReversed());
  await tab.goBack();
  await tab.goBack();
  await shows(() => tab.getByRole('combobox', { name: 'Filter' }).inputValue(), 'namespace=shop');
});

test('the map has each workload in its namespace, and wider lines for more traffic; keys move about it', async (t) => {
  const tab = await open(t);
  const box = await tab.locator('.box', { hasText: 'shop' }).boundingBox();
  const isInShop = ({ x, y }) => x > box.x && x < box.x + box.width && y > box.y && y < box.y + box.height;
  const nodes = await tab.nodes();
  assert.deepEqual([nodes['shop/web'], nodes['shop/cart'], nodes['data/db']].map(isInShop), [
    true,
    true,
    false,
  ]);
  const width = async (title) =>
    Number(await tab.locator('.edge', { hasText: title }).locator('.line').getAttribute('stroke-width'));
  assert.ok((await width('shop/web → data/db')) > (await width('shop/web → shop/cart')));
  const rate = (await bytes("client_workload = 'web' AND server_workload = 'db'")) / (to - from);
  assert.equal(
    await tab.locator('.edge', { hasText: 'shop/web → data/db' }).textContent(),
    `shop/web → data/db: ${(rate / 1000).toFixed(1)} kB/s`,
  );

  await tab.getByRole('button', { name: 'Zoom into the map' }).click();
  await shows(
    async () => Math.round(((await tab.nodes())['data/db'].width / nodes['data/db'].width) * 10),
    13,
  );
  await tab.getByRole('button', { name: 'Fit the map' }).click();

  await tab.locator('.node[tabindex="0"]').focus();
  await tab.keyboard.press('ArrowRight');
  const reached = await tab.evaluate(() => document.activeElement.ariaLabel.split(',')[0]);
  assert.ok(nodes[reached].x > nodes['shop/web'].x);
  await tab.getByRole('link', { name: /^data\/db,/ }).press('Enter');
  assert.equal(tab.state().filter, 'namespace=data workload=db');
  await shows(tab.total, await bytes(at('workload', 'db')));
});

test('a drag across the chart zooms every panel to those seconds', async (t) => {
  const tab = await open(t, '&chart=protocol');
  // A notice above the chart would move it.
  if ((await page.get(`marks?from=${from}&to=${to}`)).marks.length > 0) await tab.locator('.marks').waitFor();
  await shows(tab.total, await bytes('true'));
  const { x, y, width } = await tab.locator('.u-over').boundingBox();
  const [{ first }] = await database.query(
    'SELECT toUInt32(min(time)) AS first FROM flows WHERE server_port = 5432',
  );
  const range = { from: first + 1, to: first + 3 };
  const place = (second) => x + ((second - from) / (to - from)) * width;
  await tab.mouse.move(place(range.from + 0.3), y + 20);
  await tab.mouse.down();
  await tab.mouse.move(place(range.to - 0.3), y + 20, { steps: 4 });
  await tab.mouse.up();
  await shows(tab.state, { from: String(range.from), to: String(range.to), chart: 'protocol' });
  await shows(tab.total, await bytes('true', range));
  await shows(async () => (await tab.talkers())[0], ['shop', await bytes(at('namespace', 'shop'), range)]);

  const [header, ...lines] = (await tab.download('Throughput'))
    .trim()
    .split(/\r?\n/)
    .map((line) => line.split(','));
  assert.deepEqual(
    lines.map((cells) => Number(cells[header.indexOf('udp_bytes')])),
    [
      await bytes(`protocol = 17 AND time = ${range.from}`),
      await bytes(`protocol = 17 AND time = ${range.from + 1}`),
    ],
  );
  await tab.keyboard.press('-');
  await shows(() => tab.state().to - tab.state().from, 4);
});

test('the filter completes keys and values from the keyboard, and the SQL that is shown runs', async (t) => {
  const tab = await open(t);
  await shows(tab.total, await bytes('true'));
  const choose = async (typed, offer) => {
    await tab.keyboard.type(typed);
    await shows(() => tab.getByRole('listbox').locator('code').allTextContents(), [offer]);
    await tab.keyboard.press('ArrowDown');
    await tab.keyboard.press('Enter');
  };
  await tab.keyboard.press('/');
  await choose('names', 'namespace=');
  await choose('sh', 'shop');
  await shows(tab.total, await bytes(at('namespace', 'shop')));
  await choose(' port=54', '5432');
  assert.equal(tab.state().filter, 'namespace=shop port=5432');
  const expected = await bytes('server_port = 5432');
  await shows(tab.total, expected);

  await shows(async () => (await tab.rows('Conversations')).length, 2);
  await tab.panel('Conversations').getByRole('button', { name: 'SQL' }).click();
  const rows = await database.query(await tab.getByRole('dialog').locator('pre').textContent());
  assert.equal(rows[0].bytes + rows[1].bytes, expected);
  await tab.keyboard.press('Escape');

  const filter = tab.getByRole('combobox', { name: 'Filter' });
  await filter.fill('prot=tcp');
  await filter.press('Enter');
  await tab.getByRole('alert').getByText('no key "prot"').waitFor();
  await filter.fill('port=1');
  await filter.press('Enter');
  await tab.panel('Service map').getByRole('link', { name: 'Clear the filter' }).click();
  await shows(tab.total, await bytes('true'));
});

test('live, the page follows new traffic and the map stays still; paused, it stays', async (t) => {
  const tab = await openTab(t, browser, `${page.url}?filter=protocol%3Dtcp`);
  await tab.locator('.node').first().waitFor();
  const places = async () => {
    const [map, nodes] = await Promise.all([tab.locator('.map').boundingBox(), tab.nodes()]);
    return Object.fromEntries(
      Object.entries(nodes).map(([name, { x, y }]) => [name, [x - map.x, y - map.y].map(Math.round)]),
    );
  };
  const before = await places();
  await new Talk({ client: late, server: cart, port: 9000, rounds: 200 }).run();
  await tab.getByRole('link', { name: /^shop\/late,/ }).waitFor({ timeout: 60_000 });
  const { 'shop/late': newcomer, ...others } = await places();
  assert.deepEqual(others, before, `after a newcomer at ${newcomer}`);

  await tab.getByRole('button', { name: 'Pause' }).click();
  const paused = tab.state();
  await shows(tab.total, await bytes('protocol = 6', paused));
  await eventually(async () => (await page.get('status')).settled > Number(paused.to));
  assert.deepEqual(tab.state(), paused);
  await tab.getByRole('button', { name: 'Go live' }).click();
  assert.deepEqual(tab.state(), { filter: 'protocol=tcp' });
});

test('a fixed range that is not over yet fills, and its rate is that of what it holds', async (t) => {
  const range = { from, to: (await page.get('status')).settled + 4 };
  const tab = await openTab(t, browser, `${page.url}?from=${from}&to=${range.to}`);
  await new Talk({ client: late, server: cart, port: 9001 }).run();
  await eventually(async () => (await page.get('status')).settled >= range.to);
  const total = await bytes('true', range);
  await shows(tab.total, total);
  await tab
    .panel('Throughput')
    .getByText(`${(total / (range.to - from) / 1000).toFixed(1)} kB/s`)
    .waitFor();
});

test('`weir run` serves the same page and numbers', async () => {
  const get = (path) =>
    node1.sh(
      `${process.execPath} -e "fetch('http://127.0.0.1:9410${path}').then((r) => r.text()).then(console.log)"`,
    );
  assert.match(await get('/'), /<title>Weir/);
  assert.equal(
    JSON.parse(await get(`/api/v1/groups?by=port&from=${from}&to=${to}`)).total.bytes,
    await bytes('true'),
  );
});
