import { DEFAULTS } from '../model/defaults.js';
import { parseDuration } from '../model/duration.js';
import { UserError } from '../model/errors.js';
import type { Retention, Tier } from '../model/settings.js';
import { DatabaseError, isDatabaseError } from './database.js';
import type { Database } from './database.js';
import { MIGRATIONS, TABLES, TIERS, ttl } from './migrations.js';

export const FORMAT_VERSION = MIGRATIONS.length;

const VERSIONS = 'schema_versions';

/** ClickHouse's DateTime ends in 2106. An expiry beyond that wraps round, and the rows would go at once. */
const LONGEST_RETENTION = parseDuration('50y');

const DEFAULT_RETENTION: Retention = {
  raw: parseDuration(DEFAULTS.retention.raw),
  minute: parseDuration(DEFAULTS.retention.minute),
  hour: parseDuration(DEFAULTS.retention.hour),
};

/**
 * Brings the database to this version's schema and to the given retention; with none given it keeps what
 * is there. It changes nothing that is right already, and several processes may call it at once.
 */
export async function prepareStore(database: Database, retention?: Retention): Promise<void> {
  const wanted = retention && bounded(retention);
  let tables = await listTables(database);
  if (!tables.has(VERSIONS)) {
    refuseForeignTables(database, tables);
    await database.command(
      `CREATE TABLE IF NOT EXISTS ${VERSIONS} (version UInt32, applied_at DateTime('UTC')) ENGINE = MergeTree ORDER BY version`,
    );
  }
  const version = await readVersion(database);
  if (version > FORMAT_VERSION) {
    throw new UserError(
      `${describe(database)} has format version ${version}, and this Weir knows only up to ${FORMAT_VERSION}. ` +
        'Upgrade Weir, or give it another database or data folder.',
    );
  }
  // A table that somebody dropped comes back by the same way that it first came.
  const from = TABLES.every((table) => tables.has(table)) ? version : 0;
  if (from < FORMAT_VERSION) {
    await migrate(database, from, version, wanted ?? retentionIn(tables));
    tables = await listTables(database);
  }
  if (wanted) await applyRetention(database, tables, wanted);
}

/** Rejects until `prepareStore` has finished once. Rows stored earlier could miss the rollups. */
export async function requireStore(database: Database): Promise<void> {
  if ((await readVersion(database)) === 0) {
    throw new DatabaseError(`the schema of ${describe(database)} is not complete`, 'UNKNOWN_TABLE');
  }
}

function describe({ name, location }: Database): string {
  return `database "${name}" at ${location}`;
}

function bounded(retention: Retention): Retention {
  const bound = (tier: Tier) => {
    if (!(retention[tier] >= 1)) throw new UserError(`retention.${tier} must be at least one second.`);
    return Math.min(Math.ceil(retention[tier]), LONGEST_RETENTION);
  };
  return { raw: bound('raw'), minute: bound('minute'), hour: bound('hour') };
}

/** Gives each table's engine clause by its name. Creates the database only if it must: that takes a grant. */
async function listTables(database: Database): Promise<Map<string, string>> {
  try {
    const rows = await database.query<{ name: string; engine_full: string }>(
      'SELECT name, engine_full FROM system.tables WHERE database = currentDatabase()',
    );
    return new Map(rows.map((row) => [row.name, row.engine_full]));
  } catch (error) {
    if (!isDatabaseError(error, 'UNKNOWN_DATABASE')) throw error;
    await database.create();
    return new Map();
  }
}

/** Other flow tools have a `flows` too, and our retention would delete their rows. */
function refuseForeignTables(database: Database, tables: Map<string, string>): void {
  const taken = TABLES.find((table) => tables.has(table));
  if (taken === undefined) return;
  throw new UserError(
    `${describe(database)} has a table "${taken}" that Weir did not make. Give Weir a database of its own.`,
  );
}

async function readVersion(database: Database): Promise<number> {
  const [{ version }] = await database.query<{ version: number }>(
    `SELECT max(version) AS version FROM ${VERSIONS}`,
  );
  return version;
}

async function migrate(
  database: Database,
  from: number,
  recorded: number,
  retention: Retention,
): Promise<void> {
  for (const migration of MIGRATIONS.slice(from)) {
    for (const statement of migration(retention)) await database.command(statement);
  }
  // Last, because the first row lets the writers in.
  for (let version = recorded + 1; version <= FORMAT_VERSION; version++) {
    await database.command(`INSERT INTO ${VERSIONS} SELECT ${version}, now()`, { async_insert: 0 });
  }
}

/** A table that is added keeps its rows as long as the others of its tier. */
function retentionIn(tables: Map<string, string>): Retention {
  const retention = { ...DEFAULT_RETENTION };
  for (const [table, tier] of Object.entries(TIERS).reverse()) {
    const seconds = /TTL .*?toIntervalSecond\((\d+)\)/.exec(tables.get(table) ?? '')?.[1];
    if (seconds !== undefined) retention[tier] = Number(seconds);
  }
  return retention;
}

async function applyRetention(
  database: Database,
  tables: Map<string, string>,
  retention: Retention,
): Promise<void> {
  for (const [table, tier] of Object.entries(TIERS)) {
    const clause = ttl(retention[tier]);
    if (tables.get(table)?.includes(clause)) continue;
    // Each part remembers when it expires, so without this a longer retention would still lose old parts.
    // The tables' `materialize_ttl_recalculate_only` makes it an update of that date, not a rewrite.
    await database.command(`ALTER TABLE ${table} MODIFY ${clause}`, { materialize_ttl_after_modify: 1 });
  }
}
