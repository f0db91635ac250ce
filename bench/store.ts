import { formatCount } from '../model/text.js';
import { startClickHouse } from '../test/support/clickhouse.js';
import { interleave, median, printRows, spread } from './rounds.js';
import { addHistory, multiply, PERIOD, RAW_SECONDS } from './store-data.js';
import { diskOf } from './store-disk.js';
import { timersOf, VIEWS } from './store-queries.js';
import { newStore, storeShops } from './store-shop.js';
import { isDetail } from './store-totals.js';

const HOUR = 3600;
const BYTES = { target: 16, aim: 8 };
const SECONDS = { target: 1, aim: 0.2 };
const DISK_LOADS = [
  { shops: 1, seconds: 1200 },
  { shops: 10, seconds: 300 },
];
const ROUNDS = 3;
/** So many of the slowest queries of a group are timed in rounds. */
const CANDIDATES = 2;

function verdict(figure, { target, aim }) {
  const [must, may] = [target, aim].map((limit) => (figure <= limit ? 'met' : 'MISSED'));
  return `the target of ${target} is ${must}, the aim of ${aim} ${may.toLowerCase()}`;
}

/** True if the target is met. */
export async function reportDisk(server, from, loads = DISK_LOADS) {
  let met = true;
  for (const { shops, seconds } of loads) {
    const disk = await diskOf(server, { shops, from, seconds });
    const bytes = (figure) => `${figure.toFixed(2)} bytes`;
    const load = `${formatCount(Math.round(disk.rows / seconds))} a second for ${seconds / 60} minutes`;
    printRows(`Disk for each of ${formatCount(disk.rows)} rows of flows, ${load}`, [
      [`in the ${disk.parts} parts that merges left`, bytes(disk.left), verdict(disk.left, BYTES)],
      ['merged', bytes(disk.merged)],
      ...disk.columns.map((column) => [`  ${column.name}`, bytes(column.bytes)]),
      ['flows_1m adds', bytes(disk.minutes)],
      ['flows_1h adds', bytes(disk.hours)],
    ]);
    met &&= disk.left <= BYTES.target;
  }
  return met;
}

export async function reportContents(store) {
  const rowsOf = async (table) => (await store.query(`SELECT count() AS rows FROM ${table}`))[0].rows;
  const [{ workloads, pods, nodes, outside }] = await store.query(
    `SELECT uniqExactIf(workload, kind = 'pod') AS workloads, uniqExactIf(pod, kind = 'pod') AS pods,
       uniqExactIf(host, host != '') AS nodes, uniqExactIf(ip, kind = 'external') AS outside
     FROM (SELECT * FROM flows WHERE time < (SELECT min(time) FROM flows) + 120)
     ARRAY JOIN [client_kind, server_kind] AS kind, [client_workload, server_workload] AS workload,
       [client_pod, server_pod] AS pod, [client_node, server_node] AS host, [client_ip, server_ip] AS ip`,
  );
  const rows = await rowsOf('flows');
  const others = [];
  for (const table of ['flows_1m', 'flows_1h', 'interface_traffic', 'interface_traffic_1h'])
    others.push([table, formatCount(await rowsOf(table))]);
  const [rate, ...counts] = [Math.round(rows / RAW_SECONDS), workloads, pods, nodes, outside].map(
    formatCount,
  );
  const names = ['workloads', 'pods', 'nodes', 'outside addresses in two minutes'];
  printRows(`Rows of the ${store.name} store`, [
    ['flows', formatCount(rows), `${rate} a second for ${(RAW_SECONDS / HOUR).toFixed(1)} hours`],
    ['', '', counts.map((count, i) => `${count} ${names[i]}`).join(', ')],
    ...others,
  ]);
}

const groupOf = (id) => (isDetail(id) ? 'pods and addresses' : 'all other queries');

/** Runs every query once, and then the slowest of each group in rounds. Gives the slowest one's median. */
export async function reportView({ large, small }, view, start) {
  const [onLarge, onSmall] = [await timersOf(large, view, start), await timersOf(small, view, start)];
  const first = {};
  for (const [id, timer] of Object.entries(onLarge)) first[id] = await timer();
  const ids = Object.keys(first).sort((a, b) => first[b] - first[a]);
  const [rows, medians] = [[], []];
  for (const group of new Set(ids.map(groupOf).sort())) {
    const candidates = [];
    for (const id of ids.filter((other) => groupOf(other) === group).slice(0, CANDIDATES))
      candidates.push({ id, ...(await interleave(ROUNDS, { large: onLarge[id], small: onSmall[id] })) });
    const [slowest] = candidates.sort((a, b) => median(b.large) - median(a.large));
    const growth = median(slowest.large) / median(slowest.small);
    const tenth = `${growth.toFixed(1)} times the ${spread(slowest.small, 2, 's')} of a tenth of the rows`;
    rows.push([`slowest of ${group}`, spread(slowest.large, 2, 's'), `${slowest.id}; ${tenth}`]);
    medians.push(median(slowest.large));
  }
  rows.push([`each of the ${ids.length} once`, spread(Object.values(first), 2, 's')]);
  printRows(`Dashboards over ${view.name}, from ${view.tables.join(' and ')}, median of ${ROUNDS}`, rows);
  return Math.max(...medians);
}

/** Disk for each row, and the dashboards' queries on so many synthetic clusters. True if both targets are met. */
export async function store({ shops = 40 } = {}) {
  const server = await startClickHouse();
  const stores = {};
  try {
    const start = (Math.floor(Date.now() / 1000 / HOUR) - 6) * HOUR;
    const diskMet = await reportDisk(server, start);

    stores.shop = await newStore(server, 'shop');
    await storeShops(server, stores.shop, { shops: 1, from: start, seconds: PERIOD });
    for (const [name, copies] of Object.entries({ small: Math.ceil(shops / 10), large: shops })) {
      stores[name] = await newStore(server, name);
      await multiply(stores[name], 'shop', { shops: copies, start });
      await addHistory(stores[name], start);
      await reportContents(stores[name]);
    }
    let slowest = 0;
    for (const view of VIEWS) slowest = Math.max(slowest, await reportView(stores, view, start));
    printRows('Dashboards', [['slowest query', `${slowest.toFixed(2)} s`, verdict(slowest, SECONDS)]]);
    return diskMet && slowest <= SECONDS.target;
  } finally {
    await Promise.all(Object.values(stores).map((database) => database.close()));
    await server.stop();
  }
}
