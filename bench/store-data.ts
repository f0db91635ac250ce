// A large cluster's tables, made in SQL from ten minutes of the synthetic cluster's rows.
import assert from 'node:assert/strict';
import { availableParallelism } from 'node:os';
import { mergesDone } from './store-shop.js';

const HOUR = 3600;
/** Every rhythm of the synthetic cluster's bursts divides this. */
export const PERIOD = 600;
const PERIODS = 31;
export const RAW_SECONDS = PERIOD * PERIODS;
/** `hours` is how much further back each goes, as if the older raw rows had expired. */
const ROLLUPS = {
  flows_1m: { view: 'flows_to_1m', startOf: 'toStartOfMinute', hours: 48 },
  flows_1h: { view: 'flows_to_1h', startOf: 'toStartOfHour', hours: 720 },
  interface_traffic_1h: { view: 'interface_traffic_to_1h', startOf: 'toStartOfHour', hours: 720 },
};

const ENDS = ['client', 'server'];
/** One thread keeps the rows in their order, which saves sorting them. */
const COPYING = { max_threads: 1, max_insert_threads: 1, prefer_column_name_to_alias: 1 };
const replacing = (columns) =>
  `* REPLACE (${Object.entries(columns).map(([name, sql]) => `${sql} AS ${name}`)})`;
const at = (time) => ({ time, stored_at: `toStartOfMinute(${time})` });
const own = (column) => `if(${column} = '', '', concat(${column}, '-', toString(shop)))`;
/** Changes the two bytes that an IPv4 address begins with, and the same two of an IPv6 address. */
const moved = (ip, by) => `CAST(bitXor(toUInt128(${ip}), toUInt128(65536 * ${by})) AS IPv6)`;

/** Each copy has namespaces, workloads, pods, nodes and addresses of its own, and its own load and phase. */
function copiesSql(source, shops, start) {
  const columns = {
    time: `toDateTime(${start} + (toUInt32(time) + 37 * shop) % ${PERIOD}, 'UTC')`,
    node: own("if(client_node = '', server_node, client_node)"),
    service_namespace: own('service_namespace'),
    service_name: own('service_name'),
  };
  for (const end of ENDS) {
    for (const field of ['namespace', 'workload', 'pod', 'node'])
      columns[`${end}_${field}`] = own(`${end}_${field}`);
    for (const field of ['bytes', 'packets'])
      columns[`${end}_${field}`] = `intDiv(${end}_${field} * (50 + shop), 50)`;
    columns[`${end}_ip`] = moved(`${end}_ip`, 'shop');
  }
  return `SELECT * EXCEPT shop FROM (
    SELECT ${replacing(columns)} FROM ${source}.flows ARRAY JOIN range(${shops}) AS shop)`;
}

/** The synthetic source has one interface. A real node has one for each pod, and one that leads off it. */
const INTERFACES_SQL = `SELECT time, cluster, host, name, way, transport,
  sum(if(sends, client_bytes, server_bytes)), sum(if(sends, client_packets, server_packets)), time
FROM (
  SELECT *, sends, if(is_client, client_node, server_node) AS host, if(is_client, client_pod, server_pod) AS pod,
    if(is_veth, concat('veth', lower(hex(xxHash32(pod)))), 'eth0') AS name,
    if((sends = is_client) = is_veth, 'receive', 'transmit') AS way
  FROM period ARRAY JOIN [0, 0, 0, 0, 1, 1, 1, 1] AS is_client, [0, 0, 1, 1, 0, 0, 1, 1] AS is_veth,
    [0, 1, 0, 1, 0, 1, 0, 1] AS sends
  WHERE host != '' AND if(is_veth, pod != '', client_node != server_node))
GROUP BY time, cluster, host, name, way, transport`;

const copy = (store, table, select) => store.command(`INSERT INTO ${table} ${select}`, COPYING);
const totalOf = async (store, table) =>
  (await store.query(`SELECT count() AS rows, sum(bytes) AS total FROM ${table}`))[0];

/** Adds a rollup's rows from before `until` again, moved by each `shift` that the query `shifts` gives. */
function repeat(store, table, { startOf, shifts, until }) {
  const select = `SELECT ${replacing(at(`${startOf}(time + shift)`))} FROM (${shifts}) AS shifts
    CROSS JOIN (SELECT * FROM ${table} FINAL WHERE time < ${until}) AS first`;
  return copy(store, table, `SELECT * EXCEPT (shift) FROM (${select})`);
}

/** Fills `store` from `start`, a whole hour, with so many copies of the rows of the database `source`. */
export async function multiply(store, source, { shops, start }) {
  const periods = { flows: 'period', interface_traffic: 'interface_period' };
  for (const [table, period] of Object.entries(periods))
    await store.command(`CREATE TABLE ${period} AS ${table}`);
  await copy(store, 'period', copiesSql(source, shops, start));
  await copy(store, 'interface_period', INTERFACES_SQL);
  for (const period of Object.values(periods)) await store.command(`OPTIMIZE TABLE ${period} FINAL`);

  // Merging them would take longer than all the rest, and many parts make no query faster.
  for (const table of Object.keys(periods))
    await store.command(`ALTER TABLE ${table} MODIFY SETTING max_bytes_to_merge_at_max_space_in_pool = 1`);
  for (const [table, period] of Object.entries(periods)) await copy(store, table, `SELECT * FROM ${period}`);

  // The views would sum the same rows again for each period.
  for (const [table, { view, startOf }] of Object.entries(ROLLUPS)) {
    for (const name of [view, `${view}_more`]) await store.command(`DROP VIEW IF EXISTS ${name} SYNC`);
    const later = `SELECT ${PERIOD} * (number + 1) AS shift FROM numbers(${PERIODS - 1})`;
    await repeat(store, table, { startOf, shifts: later, until: start + PERIOD });
  }
  const inserts = Array.from({ length: PERIODS - 1 }, (_, n) => (n + 1) * PERIOD).flatMap((shift) => {
    const later = at(`time + ${shift}`);
    // Each hour has other visitors.
    const visitor = moved('client_ip', 256 * Math.floor(shift / HOUR));
    const address = `if(client_kind = 'external', ${visitor}, client_ip)`;
    return [
      ['flows', `SELECT ${replacing({ ...later, client_ip: address })} FROM period`],
      ['interface_traffic', `SELECT ${replacing(later)} FROM interface_period`],
    ];
  });
  const work = async () => {
    while (inserts.length > 0) await copy(store, ...inserts.shift());
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work));
  for (const [table, period] of Object.entries(periods)) {
    const { rows, total } = await totalOf(store, period);
    assert.deepEqual(await totalOf(store, table), { rows: rows * PERIODS, total: total * PERIODS });
    for (const rollup of Object.keys(ROLLUPS).filter((name) => name.startsWith(table)))
      assert.equal((await totalOf(store, rollup)).total, total * PERIODS);
    await store.command(`DROP TABLE ${period} SYNC`);
  }
}

/** Repeats the first hour of each rollup back in time, gives each node two losses an hour, and logs a capture every ten minutes. */
export async function addHistory(store, start) {
  for (const [table, { startOf, hours }] of Object.entries(ROLLUPS)) {
    const earlier = `SELECT ${HOUR} * (number - ${hours}) AS shift FROM numbers(${hours})`;
    await repeat(store, table, { startOf, shifts: earlier, until: start + HOUR });
  }
  await copy(
    store,
    'losses',
    `SELECT time + 60 * minute, cluster, node, 'ring_full', 10, 10, 15000, time
     FROM (SELECT DISTINCT time, cluster, node FROM interface_traffic_1h) ARRAY JOIN [7, 37] AS minute`,
  );
  await store.command(
    `INSERT INTO packet_captures (time, name) SELECT ${start + RAW_SECONDS} - ${PERIOD} * number, 'look' FROM numbers(4320)`,
  );
  await mergesDone(store);
}
