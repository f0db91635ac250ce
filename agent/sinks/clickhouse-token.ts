// Whether an insert's token still protects its rows. ClickHouse does not say, so the inserts since are estimated.
import type { Database } from '../../store/database.js';
import { narrowestWindow, WINDOW } from '../../store/deduplication.js';
import { ask, type Description } from './clickhouse-parcel.js';

/** How much of a table's window an estimate may fill. */
const MARGIN = 0.5;
const SAFE_INSERTS = MARGIN * WINDOW.least;
/** No cluster makes that many inserts in this time. */
export const SAFE_SECONDS = 30;
/** Of a row of `flows` in the spool: twice the usual. */
const ROW_BYTES = 300;

/** A quick first look: no node inserts more often than it ticks. A server that has only just come back took none while `watched`. */
export async function mayBeForgotten(
  database: Database,
  rows: Description,
  watched: boolean,
): Promise<boolean> {
  const sql = `SELECT count() AS ticks, uptime() AS up FROM (
    SELECT DISTINCT cluster, node, time FROM interface_traffic
    WHERE time > toDateTime({last:UInt32}) LIMIT ${SAFE_INSERTS})`;
  const answer = await ask(database.query<{ ticks: number; up: number }>(sql, { last: rows.last }));
  return answer?.ticks === SAFE_INSERTS && !(watched && answer.up < SAFE_SECONDS);
}

/**
 * A closer look, at the tables' own window. A node inserts at each flush and whenever a segment is full.
 * One of another cluster, whose pace is not known, is taken to insert at each tick.
 */
export async function isRemembered(
  database: Database,
  { cluster = '', last }: Description,
  { flushSeconds, segmentBytes }: { flushSeconds: number; segmentBytes: number },
): Promise<boolean> {
  const safe = Math.floor(MARGIN * (await narrowestWindow(database)));
  const since = 'time > toDateTime({last:UInt32})';
  const sql = `SELECT count() AS flushes, (SELECT count() FROM flows WHERE ${since}) AS rows FROM (
    SELECT DISTINCT cluster, node, intDiv(toUInt32(time), if(cluster = {cluster:String}, {flushSeconds:UInt32}, 1))
    FROM interface_traffic WHERE ${since} LIMIT ${safe})`;
  const answer = await ask(
    database.query<{ flushes: number; rows: number }>(sql, { cluster, last, flushSeconds }),
  );
  return answer !== undefined && answer.flushes + (answer.rows * ROW_BYTES) / segmentBytes < safe;
}
