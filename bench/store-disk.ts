// The room that the synthetic cluster's rows take.
import { mergesDone, newStore, storeShops } from './store-shop.js';

/** Columns that take less than this for each row are summed. */
const LISTED_BYTES = 0.1;

async function bytesByTable(store) {
  const rows = await store.query(
    `SELECT table, sum(bytes_on_disk) AS bytes, count() AS parts FROM system.parts
     WHERE database = currentDatabase() AND active GROUP BY table`,
  );
  return Object.fromEntries(rows.map(({ table, ...size }) => [table, size]));
}

/** All sizes are in bytes for each row of `flows`, and include marks and indexes. */
export async function diskOf(server, load) {
  const store = await newStore(server, `disk_${load.shops}`);
  const rows = await storeShops(server, store, load);
  await mergesDone(store);
  const { flows: left } = await bytesByTable(store);
  for (const table of ['flows', 'flows_1m', 'flows_1h']) await store.command(`OPTIMIZE TABLE ${table} FINAL`);
  const merged = await bytesByTable(store);
  const columns = await store.query(
    `SELECT name, data_compressed_bytes / ${rows} AS bytes FROM system.columns
     WHERE database = currentDatabase() AND table = 'flows' AND bytes >= ${LISTED_BYTES} ORDER BY bytes DESC`,
  );
  await store.close();
  const [flows, minutes, hours] = ['flows', 'flows_1m', 'flows_1h'].map(
    (table) => merged[table].bytes / rows,
  );
  columns.push({ name: 'all else', bytes: columns.reduce((rest, { bytes }) => rest - bytes, flows) });
  return { rows, parts: left.parts, left: left.bytes / rows, merged: flows, minutes, hours, columns };
}
