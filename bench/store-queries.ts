// Times every query of every dashboard, and checks that its answer adds up.
import assert from 'node:assert/strict';
import { expandedQueries } from '../test/dashboards/grafana.js';
import { RAW_SECONDS } from './store-data.js';
import { isDetail, totalsOf, TRUTHS } from './store-totals.js';

const DAY = 86_400;
/** The busiest namespace of one copy, and a workload and a node of it. */
const ONE_WORKLOAD = { namespace: 'team0-shop-0', workload: 'storefront-0', node: 'team0-demo-1-0' };

/**
 * 30 minutes are the dashboards' default, and the longest range in which every panel reads `flows`. Over 5
 * hours, the panels of pods and addresses read all its rows.
 */
export const VIEWS = [
  { name: '30 minutes', seconds: 1800, tables: ['flows', 'interface_traffic'] },
  { name: '30 minutes, one workload', seconds: 1800, tables: ['flows', 'interface_traffic'], one: true },
  { name: '5 hours', seconds: RAW_SECONDS - 2, tables: ['flows_1m', 'interface_traffic'] },
  {
    name: '5 hours, one workload',
    seconds: RAW_SECONDS - 2,
    tables: ['flows_1m', 'interface_traffic'],
    one: true,
  },
  { name: '2 days', seconds: 2 * DAY, tables: ['flows_1m', 'interface_traffic_1h'] },
  { name: '30 days', seconds: 30 * DAY, tables: ['flows_1h', 'interface_traffic_1h'] },
];

/** The range ends on no whole minute. */
export function rangeOf({ seconds, one }, start) {
  const to = start + RAW_SECONDS - 1;
  return [{ from: to - seconds, to, interval: Math.ceil(seconds / 500) }, one ? ONE_WORKLOAD : {}];
}

/** Gives a function for each distinct query of a view, by its id. It runs the query, and gives the seconds. */
export async function timersOf(store, view, start) {
  const [range, chosen] = rangeOf(view, start);
  const queries = await expandedQueries((sql) => store.query(sql), range, chosen);
  const ask = (id) => store.query(queries.find((query) => query.id === id).sql);
  const [[flows], [interfaces], [detail]] = await Promise.all(
    ['overview: Read from', 'nodes: Read from', 'nodes: $detail_from'].map(ask),
  );
  assert.deepEqual([flows.Table, interfaces.Table], view.tables);
  const sources = { flows, interfaces };
  // Over a longer range, the panels of pods and addresses read the same rows again.
  if (view.seconds < RAW_SECONDS)
    sources.detail = { Table: 'flows', From: Number(detail.value), Until: range.to };
  const totals = await totalsOf(store, sources, chosen);

  const timed = queries.filter(({ id }) => sources.detail || !isDetail(id));
  const distinct = new Map(timed.toReversed().map((query) => [query.sql, query]));
  return Object.fromEntries(
    [...distinct.values()].map(({ id, sql }) => [
      id,
      async () => {
        // It would remember which granules a condition passed over.
        await store.command('SYSTEM DROP QUERY CONDITION CACHE');
        const began = performance.now();
        const rows = await store.query(sql);
        const seconds = (performance.now() - began) / 1000;
        assert.ok(rows.length > 0 || view.one, `${id} has no rows over ${view.name}`);
        if (id === 'workload: Sent') assert.ok(totals.wanted[id] > 0, `${view.name} matches no traffic`);
        if (id in TRUTHS) assert.equal(totals.shown(id, rows), totals.wanted[id], `${id} over ${view.name}`);
        return seconds;
      },
    ]),
  );
}
