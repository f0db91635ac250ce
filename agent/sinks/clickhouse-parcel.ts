import { type Database, type Insert, isDatabaseError } from '../../store/database.js';
import { type Entry, type Table, TABLES, type Tally, tallyOf } from '../spool/entry.js';

/** Enough of some rows to find them in ClickHouse. */
export interface Description {
  readonly table: Table;
  readonly cluster?: string;
  readonly node: string;
  readonly first: number;
  readonly last: number;
  readonly count: number;
  /** Of `flows` alone. */
  readonly bytes: number;
  /** Of `losses` alone. */
  readonly reasons: readonly string[];
}

/** One insert. */
export interface Parcel extends Insert, Description {
  readonly table: Table;
}

export function describeRows(
  table: Table,
  entries: readonly Entry[],
  tally: Tally,
): Pick<Description, 'table' | 'count' | 'bytes' | 'reasons'> {
  const losses = table === 'losses' ? entries.flatMap(({ losses }) => losses) : [];
  return {
    table,
    count: { flows: tally.flows, interface_traffic: tally.interfaces, losses: losses.length }[table],
    bytes: tally.bytes,
    reasons: [...new Set(losses.map(({ reason }) => reason))],
  };
}

/** The rows that some entries have for one table; undefined if there are none. */
export function parcelOf(table: Table, entries: readonly Entry[], token: string): Parcel | undefined {
  const index = TABLES.indexOf(table);
  const having = entries.filter(({ rows }) => rows[index].length > 0);
  if (having.length === 0) return undefined;
  const [{ cluster, node, columns }] = having;
  return {
    ...describeRows(table, having, tallyOf(having)),
    token,
    columns: columns[table],
    rows: having.map(({ rows }) => rows[index]),
    cluster: having.every((entry) => entry.cluster === cluster) ? cluster : undefined,
    node,
    first: having.reduce((first, { time }) => Math.min(first, time), Infinity),
    last: having.reduce((last, { time }) => Math.max(last, time), 0),
  };
}

/** A user who may only insert cannot ask, and must still be able to deliver. */
export async function ask<Row>(asking: Promise<Row[]>): Promise<Row | undefined> {
  try {
    return (await asking)[0];
  } catch (error) {
    if (isDatabaseError(error, 'ACCESS_DENIED')) return undefined;
    throw error;
  }
}

/** Whether the table has just these rows for their node and seconds. */
export async function isStored(database: Database, rows: Description): Promise<boolean> {
  const { table, cluster, node, first, last, reasons } = rows;
  const sql = `SELECT count() AS found, sum(bytes) AS total FROM ${table}
    WHERE time BETWEEN toDateTime({first:UInt32}) AND toDateTime({last:UInt32}) AND node = {node:String}
    ${cluster === undefined ? '' : 'AND cluster = {cluster:String}'}
    ${table === 'losses' ? 'AND has({reasons:Array(String)}, reason)' : ''}`;
  const answer = await ask(
    database.query<{ found: number; total: number }>(sql, {
      first,
      last,
      node,
      reasons,
      cluster: cluster ?? '',
    }),
  );
  return answer?.found === rows.count && (table !== 'flows' || answer.total === rows.bytes);
}
