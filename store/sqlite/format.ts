/** In the file's header, as `PRAGMA application_id`: "Weir" for the sink's file, "WeiX" for an export. */
export const APPLICATION_ID = 0x57656972;
export const EXPORT_APPLICATION_ID = 0x57656958;

/** As `PRAGMA user_version`. */
export const FORMAT_VERSION = 2;

export type Value = string | number | null;

/** A name and a declared type. */
export type Column = readonly [name: string, type: string];

const typed = (type: string, names: string[]) => names.map((name): Column => [name, type]);
const text = (...names: string[]) => typed('TEXT NOT NULL', names);
const integer = (...names: string[]) => typed('INTEGER NOT NULL', names);
const IDENTITY = ['kind', 'namespace', 'pod', 'workload', 'workload_kind', 'node', 'zone', 'labels'];

const stamped = (...columns: Column[]): Column[] => [
  ['time', 'DATETIME NOT NULL'],
  ...text('cluster', 'node'),
  ...columns,
  ['stored_at', 'DATETIME NOT NULL'],
];

/** What format 2 adds to `flows`. Earlier rows have NULL and `''`. */
const ADDED: Column[] = [
  ...typed('INTEGER', ['refused', 'unanswered']),
  ['cost_class', "TEXT NOT NULL DEFAULT ''"],
];

/** From format 1. It rewrites no row. */
export const MIGRATION = [
  ...ADDED.map(([name, type]) => `ALTER TABLE flows ADD COLUMN "${name}" ${type}`),
  `PRAGMA user_version = ${FORMAT_VERSION}`,
].join(';\n');

/** ClickHouse's columns, in its order. None is generated: `PRAGMA table_info` would hide it from a BI tool. */
export const TABLES = {
  flows: stamped(
    ...text('interface'),
    ...integer('protocol'),
    ...text('transport'),
    ...['client', 'server'].flatMap((end) => [...text(`${end}_ip`), ...integer(`${end}_port`)]),
    ...text('client_address', 'server_address', 'service_namespace', 'service_name'),
    ...integer('service_port', 'client_bytes', 'client_packets', 'server_bytes', 'server_packets'),
    ...integer('bytes', 'packets'),
    ...['client', 'server'].flatMap((end) => text(...IDENTITY.map((field) => `${end}_${field}`))),
    ...text('server_name'),
    ...typed('INTEGER', ['tcp_flags', 'connections', 'resets', 'retransmits', 'rtt_us', 'drops']),
    ['drop_reason', 'TEXT'],
  ).concat(ADDED),
  interface_traffic: stamped(...text('interface', 'direction', 'transport'), ...integer('bytes', 'packets')),
  losses: stamped(...text('reason'), ...integer('count', 'packets', 'bytes')),
};

export type Table = keyof typeof TABLES;
export const TABLE_NAMES = Object.keys(TABLES) as Table[];

export const quoted = (name: string) => `"${name.replaceAll('"', '""')}"`;

export function createTable(table: string, columns: readonly Column[]): string {
  return `CREATE TABLE ${quoted(table)} (\n  ${columns.map(([name, type]) => `${quoted(name)} ${type}`).join(',\n  ')}\n)`;
}

export function createIndex(table: string, column: string): string {
  return `CREATE INDEX ${quoted(`${table}_${column}`)} ON ${quoted(table)} (${quoted(column)})`;
}

export function insertInto(table: string, columns: readonly Column[]): string {
  const names = columns.map(([name]) => quoted(name));
  return `INSERT INTO ${quoted(table)} (${names.join()}) VALUES (${names.map(() => '?').join()})`;
}

export const SCHEMA = [
  ...TABLE_NAMES.flatMap((table) => [
    createTable(table, TABLES[table]),
    createIndex(table, 'time'),
    createIndex(table, 'stored_at'),
  ]),
  'CREATE TABLE weir_settings (name TEXT PRIMARY KEY, value INTEGER NOT NULL)',
  'CREATE TABLE weir_ticks (serial INTEGER NOT NULL, time INTEGER NOT NULL, UNIQUE (serial, time))',
  `PRAGMA application_id = ${APPLICATION_ID}`,
  `PRAGMA user_version = ${FORMAT_VERSION}`,
].join(';\n');

/** As SQLite's own `datetime()` writes it, so that the two compare. */
export function timeText(seconds: number): string {
  return new Date(seconds * 1000).toISOString().slice(0, 19).replace('T', ' ');
}

/** The binding would end the text at a NUL. */
export function storable(text: string): string {
  return text.includes('\0') ? text.replaceAll('\0', '\ufffd') : text;
}
