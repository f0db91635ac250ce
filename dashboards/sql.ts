// The shapes of query that panels have. Each reads its table once and has no subquery in IN or JOIN, so it
// means the same over Distributed tables.
import type { Source } from './tables.js';

/** No Kubernetes name has brackets. */
export const OTHER = '(other)';
export const TOP_SERIES = 10;
export const TOP_ROWS = 50;
export const MAX_POINTS = 500;
/** Agents of a large cluster insert once a minute. A graph that reached the present would end in a false dip. */
export const SETTLE_SECONDS = 75;

/** The rows that a panel is about. */
export interface Rows {
  readonly source: Source;
  readonly where: readonly string[];
  /** Takes each flow twice, once for each direction. `from_client` tells which. */
  readonly directed?: boolean;
}

/** SQL expressions by the name of their column. */
export type Columns = Readonly<Record<string, string>>;

export function narrowed(rows: Rows, ...where: string[]): Rows {
  return { ...rows, where: [...rows.where, ...where] };
}

export function directed(rows: Rows, ...where: string[]): Rows {
  return { ...narrowed(rows, ...where), directed: true };
}

// Not $__timeFilter: it includes both ends, and so a whole rollup row that begins where the range ends.
function from({ source, where, directed }: Rows, stop = 'stop'): string {
  const conditions = [`time >= toDateTime(start) AND time < toDateTime(${stop})`, ...where];
  return `FROM ${source.table}${directed ? ' ARRAY JOIN [1, 0] AS from_client' : ''}
  WHERE ${conditions.join('\n    AND ')}`;
}

export function totalSql(rows: Rows, value: string): string {
  return `WITH ${rows.source.bounds}\nSELECT ${value} AS value\n${from(rows)}`;
}

/** The values of a variable. Beyond the limit, a name can still be typed. */
export function choicesSql(rows: Rows, choice: string): string {
  return `WITH ${rows.source.bounds}
SELECT DISTINCT ${choice} AS choice
${from(narrowed(rows, "choice != ''"))}
ORDER BY choice
LIMIT 5000`;
}

export function boundsSql({ table, bounds }: Source): string {
  return `WITH ${bounds}
SELECT '${table}' AS "Table", toDateTime(start, 'UTC') AS "From", toDateTime(stop, 'UTC') AS "Until"`;
}

export interface Series {
  readonly rows: Rows;
  readonly name: string;
  /** An aggregate. */
  readonly value: string;
  /** Shows each bucket's value as it is, and not per second. */
  readonly perBucket?: boolean;
}

/**
 * The largest series and the sum of the rest, with a zero where a bucket has no rows. A bucket is a whole
 * number of the table's steps, and one that the range cuts is divided by the seconds that are left of it.
 */
export function seriesSql({ rows, name, value, perBucket }: Series): string {
  const seconds = ' / (least(bucket + width, settled) - greatest(bucket, start))';
  return `WITH ${rows.source.bounds},
  greatest(start, least(stop, intDiv(toInt64(now()) - ${SETTLE_SECONDS}, step) * step)) AS settled,
  (intDiv(greatest($__interval_s - 1, intDiv(stop - start - 1, ${MAX_POINTS})), step) + 1) * step AS width
SELECT toDateTime(greatest(bucket, start), 'UTC') AS time, series,
  points[bucket]${perBucket ? '' : seconds} AS value
FROM (
  SELECT if(place <= ${TOP_SERIES}, name, '${OTHER}') AS series, sumMap(own_points) AS points
  FROM (
    SELECT name, sumMap(map(slot, amount)) AS own_points,
      row_number() OVER (ORDER BY sum(amount) DESC, name) AS place
    FROM (
  SELECT toString(${name}) AS name, intDiv(toInt64(time), width) * width AS slot,
    toUInt64(ifNull(${value}, 0)) AS amount
  ${from(rows, 'settled')}
  GROUP BY name, slot
    )
    GROUP BY name
    HAVING sum(amount) > 0
  )
  GROUP BY series
)
ARRAY JOIN range(intDiv(start, width) * width, settled, width) AS bucket
ORDER BY time, series`;
}

export interface Ranking {
  readonly rows: Rows;
  readonly keys: Columns;
  /** What to sum. */
  readonly sums: Columns;
  /** The sums that, added up, give the order. */
  readonly by: readonly string[];
  readonly limit?: number;
}

/** The largest groups, and a last row with the sum of the rest. */
export function rankingSql({ rows, keys, sums, by, limit = TOP_ROWS }: Ranking): string {
  const groups = Object.keys(keys).map((_, i) => `key${i}`);
  const order = by.map((name) => `sum${Object.keys(sums).indexOf(name)}`).join(' + ');
  const inner = [
    ...Object.values(keys).map((key, i) => `toString(${key}) AS key${i}`),
    ...Object.values(sums).map((sum, i) => `ifNull(sum(${sum}), 0) AS sum${i}`),
  ];
  const outer = [
    ...Object.keys(keys).map((name, i) => `if(place <= ${limit}, key${i}, '${OTHER}') AS "${name}"`),
    ...Object.keys(sums).map((name, i) => `sum(sum${i}) AS "${name}"`),
  ];
  return `WITH ${rows.source.bounds}
SELECT ${outer.join(',\n  ')}
FROM (SELECT *, row_number() OVER (ORDER BY ${order} DESC, ${groups.join(', ')}) AS place FROM (
  SELECT ${inner.join(',\n    ')}
  ${from(rows)}
  GROUP BY ${groups.join(', ')}
))
GROUP BY ${Object.keys(keys)
    .map((name) => `"${name}"`)
    .join(', ')}
ORDER BY min(place)`;
}

/** One row for each group, for values that cannot be summed. */
export function listSql(rows: Rows, keys: Columns, values: Columns, order: string, limit: number): string {
  const columns = Object.entries({ ...keys, ...values }).map(([name, sql]) => `${sql} AS "${name}"`);
  const groups = Object.keys(keys).map((name) => `"${name}"`);
  return `WITH ${rows.source.bounds}
SELECT ${columns.join(', ')}
${from(rows)}
GROUP BY ${groups.join(', ')}
ORDER BY ${[order, ...groups].join(', ')}
LIMIT ${limit}`;
}
