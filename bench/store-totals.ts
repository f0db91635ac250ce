// What each panel of traffic must add up to, in SQL that shares nothing with the dashboards'.

const sided = (amount) => `${amount('client', 'server')} + ${amount('server', 'client')}`;
const ZONES = "(client_zone != server_zone AND '' NOT IN (client_zone, server_zone))";
const outside = (end) => `(${end}_kind = 'external')`;
const border = (end, peer) => `${end}_chosen * (NOT ${outside(end)}) * ${outside(peer)}`;

const spaced = '(client_spaced OR server_spaced)';
const mapped = 'bytes * (client_chosen OR server_chosen)';
const sent = sided((end) => `${end}_bytes * ${end}_chosen`);
const received = sided((end, peer) => `${peer}_bytes * ${end}_chosen`);
const sentOut = sided((end, peer) => `${end}_bytes * ${border(end, peer)}`);
const takenIn = sided((end, peer) => `${peer}_bytes * ${border(end, peer)}`);
const callsOut = `client_bytes * ${border('client', 'server')}`;
const callsIn = `server_bytes * ${border('server', 'client')}`;
const link = (amount, direction) => `${amount} * (direction = '${direction}') * on_node`;

/** By a panel's id: the table that it reads, what it sums, and in which column. A graph has none. */
export const TRUTHS = {
  'overview: Traffic': ['flows', `bytes * ${spaced}`, 'value'],
  'overview: Between zones': ['flows', `bytes * ${spaced} * ${ZONES}`, 'value'],
  'overview: With the outside': [
    'flows',
    `bytes * ${spaced} * (${outside('client')} OR ${outside('server')})`,
    'value',
  ],
  'overview: Connections': ['flows', `connections * ${spaced}`, 'value'],
  'overview: Throughput by sending namespace': ['flows', `8 * bytes * ${spaced}`],
  'overview: Throughput by distance': ['flows', `8 * bytes * ${spaced}`],
  'overview: Packets by transport': ['flows', `packets * ${spaced}`],
  'overview: Connections by server': ['flows', `connections * ${spaced}`],
  'overview: Busiest workloads': ['flows', sided((end) => `${end}_bytes * ${end}_spaced`), 'Sent'],
  'overview: Senders across zones': ['flows', `bytes * ${spaced} * ${ZONES}`, 'Sent'],
  'service-map: Traffic': ['flows', mapped, 'value'],
  'service-map: Who calls whom': ['flows', mapped, 'mainstat'],
  'service-map: Calls': ['flows', mapped, 'Bytes'],
  'workload: Sent': ['flows', sent, 'value'],
  'workload: Received': ['flows', received, 'value'],
  'workload: Connections out': ['flows', 'connections * client_chosen', 'value'],
  'workload: Connections in': ['flows', 'connections * server_chosen', 'value'],
  'workload: Sent, by peer': ['flows', `8 * (${sent})`],
  'workload: Received, by peer': ['flows', `8 * (${received})`],
  'workload: Clients': ['flows', 'server_bytes * server_chosen', 'Sent'],
  'workload: Servers': ['flows', 'client_bytes * client_chosen', 'Sent'],
  'workload: Pods': [
    'detail',
    sided((end) => `${end}_bytes * ${end}_chosen * (${end}_kind = 'pod')`),
    'Sent',
  ],
  'outside: Sent out': ['flows', sentOut, 'value'],
  'outside: Taken in': ['flows', takenIn, 'value'],
  'outside: Sent out, by workload': ['flows', `8 * (${sentOut})`],
  'outside: Taken in, by workload': ['flows', `8 * (${takenIn})`],
  'outside: Calls to the outside': ['flows', callsOut, 'Sent'],
  'outside: Calls from the outside': ['flows', callsIn, 'Sent'],
  'outside: Outside names': ['flows', callsOut, 'Sent'],
  'trouble: Drops by reason': ['detail', 'drops * (client_chosen OR server_chosen)', 'Drops'],
  'outside: Outside servers': ['detail', callsOut, 'Sent'],
  'outside: Outside clients': ['detail', callsIn, 'Sent'],
  'nodes: Received': ['interfaces', link('8 * bytes', 'receive')],
  'nodes: Sent': ['interfaces', link('8 * bytes', 'transmit')],
  'nodes: Packets received': ['interfaces', link('packets', 'receive')],
  'nodes: Packets sent': ['interfaces', link('packets', 'transmit')],
  'nodes: Interfaces': ['interfaces', link('bytes', 'transmit'), 'Sent'],
  'nodes: Between nodes': [
    'detail',
    "bytes * (client_on_node OR server_on_node) * (client_node != server_node) * (client_node != '') * (server_node != '')",
    'Sent',
  ],
  'nodes: Workloads on the node': [
    'detail',
    sided((end) => `${end}_bytes * ${end}_on_node * (${end}_node != '')`),
    'Sent',
  ],
};

/** Whether it is a panel of pods, addresses or nodes, which only `flows` has. */
export const isDetail = (id) => TRUTHS[id]?.[0] === 'detail';

const secondOf = (time) => (typeof time === 'number' ? time : Date.parse(`${time}Z`) / 1000);

/** Each point is a rate, and holds until the next. */
function areaOf(rows, until) {
  const starts = [...new Set(rows.map(({ time }) => time))];
  const widths = new Map(starts.map((time, i) => [time, secondOf(starts[i + 1] ?? until) - secondOf(time)]));
  return rows.reduce((sum, { time, value }) => sum + Math.round(value * widths.get(time)), 0);
}

/** `sources` has `{ Table, From, Until }` for each kind of table. Gives the totals that are `wanted`, and those `shown`. */
export async function totalsOf(store, sources, chosen) {
  const is = (variable, column) => (variable in chosen ? `(${column} = '${chosen[variable]}')` : '1');
  const names = ['client', 'server'].flatMap((end) => [
    `${is('namespace', `${end}_namespace`)} AS ${end}_spaced`,
    `${end}_spaced * ${is('workload', `${end}_workload`)} AS ${end}_chosen`,
    `${is('node', `${end}_node`)} AS ${end}_on_node`,
  ]);
  const wanted = {};
  for (const [source, { Table, From, Until }] of Object.entries(sources)) {
    const sums = Object.entries(TRUTHS).filter(([, [from]]) => from === source);
    const [row] = await store.query(`WITH ${names}, ${is('node', 'node')} AS on_node
      SELECT ${sums.map(([id, [, sql]]) => `ifNull(sum(${sql}), 0) AS "${id}"`)}
      FROM ${Table} WHERE time >= ${secondOf(From)} AND time < ${secondOf(Until)}`);
    Object.assign(wanted, row);
  }
  function shown(id, rows) {
    const [source, , column] = TRUTHS[id];
    return column ? rows.reduce((sum, row) => sum + row[column], 0) : areaOf(rows, sources[source].Until);
  }
  return { wanted, shown };
}
