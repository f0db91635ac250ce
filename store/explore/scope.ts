// Which table answers a question.
import type { Filter } from '../../model/filter.js';
import type { Basis, Range } from '../../model/views.js';
import type { Database } from '../database.js';
import { type Conditions, conditionsOf, rawKeyOf } from './conditions.js';
import { Statement } from './statement.js';

export interface Question extends Range {
  readonly filter: Filter;
}

export interface Scope extends Omit<Basis, 'sql'>, Conditions {
  /** Seconds in a row of the table. */
  readonly step: number;
  readonly version: number;
  readonly statement: Statement;
  /** The table, the range and the filter: `FROM ... WHERE ...`. */
  readonly source: string;
}

const STEPS = { flows: 1, flows_1m: 60, flows_1h: 3600 } as const;
/** Up to here a chart has every second, however many rows that takes. */
export const RAW_SECONDS = 900;
/** A longer range is read from `flows` too while it has no more rows than this, since only they have addresses. */
const RAW_ROWS = 3_000_000;
const MINUTE_SECONDS = 7 * 86_400;
export const LAST_SECOND = 2 ** 32 - 7200;

export function widened({ from, to }: Range, step: number): Range {
  return { from: Math.floor(from / step) * step, to: Math.ceil(to / step) * step };
}

async function one<Row>(database: Database, sql: (statement: Statement) => string): Promise<Row> {
  const statement = new Statement();
  return (await statement.run<Row>(database, sql(statement)))[0];
}

/** Partitions begin on the hour, so a table that has each hour of `flows_1h` has lost nothing to retention. */
async function isWhole(database: Database, table: Basis['table'], range: Range): Promise<boolean> {
  const { first, firstMinute, age } = await one<Record<string, number>>(
    database,
    (statement) => `SELECT (SELECT toUInt32(min(time)) FROM ${table}) AS first,
  (SELECT toUInt32(min(time)) FROM flows_1m) AS firstMinute, toInt64(now()) - ${statement.bind(range.from)} AS age`,
  );
  // The live view must not pay for a scan of the hour.
  if (age < 3600 && first > 0 && first < Math.max(range.from, firstMinute + 60)) return true;
  const { own, all } = await one<Record<string, number>>(database, (statement) => {
    const hours = (name: string) =>
      `(SELECT uniqExact(toStartOfHour(time)) FROM ${name} WHERE ${statement.within(widened(range, 3600))})`;
    return `SELECT ${hours(table)} AS own, ${hours('flows_1h')} AS all`;
  });
  return own >= all;
}

async function isSmall(database: Database, range: Range): Promise<boolean> {
  const { rows } = await one<{ rows: number }>(
    database,
    (statement) =>
      `SELECT count() AS rows FROM (SELECT 1 FROM flows WHERE ${statement.within(range)} LIMIT ${RAW_ROWS + 1})`,
  );
  return rows <= RAW_ROWS;
}

async function choose(
  database: Database,
  range: Range,
  rawKey?: string,
): Promise<Pick<Basis, 'table' | 'notes' | 'from'>> {
  const { from, to } = range;
  const seconds = to - from;
  if (rawKey !== undefined) {
    if (await isWhole(database, 'flows', range)) return { table: 'flows', notes: [], from };
    const { first } = await one<{ first: number }>(
      database,
      () => 'SELECT toUInt32(min(time)) AS first FROM flows',
    );
    const note = `Part of this range is older than the rows that have "${rawKey}", and is left out.`;
    // Left out of the time too, or a rate would be thinned by it.
    return { table: 'flows', notes: [note], from: Math.min(Math.max(from, first), to - 1) };
  }
  const fitsRaw = seconds <= RAW_SECONDS || (await isSmall(database, range));
  if (fitsRaw && (await isWhole(database, 'flows', range))) return { table: 'flows', notes: [], from };
  const byMinute = seconds <= MINUTE_SECONDS && (await isWhole(database, 'flows_1m', range));
  return { table: byMinute ? 'flows_1m' : 'flows_1h', notes: [], from };
}

/** The finest table that has the whole range and is cheap to read. `rawKey` asks for what only `flows` has. */
export async function scopeOf(database: Database, question: Question, rawKey?: string): Promise<Scope> {
  const [{ table, notes, from }, { version }] = await Promise.all([
    choose(database, question, rawKey ?? rawKeyOf(question.filter)),
    one<{ version: number }>(database, () => 'SELECT max(version) AS version FROM schema_versions'),
  ]);
  const step = STEPS[table];
  const range = widened({ from, to: question.to }, step);
  const statement = new Statement();
  const conditions = conditionsOf(question.filter, statement, version);
  const source = `FROM ${table}\n  WHERE ${[statement.within(range), ...conditions.where].join('\n    AND ')}`;
  return { table, notes, ...range, ...conditions, step, version, statement, source };
}

export function basisOf({ table, from, to, notes, statement }: Scope, sql: string): Basis {
  return { table, from, to, notes, sql: statement.written(sql) };
}
