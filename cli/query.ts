import { pipeline } from 'node:stream/promises';
import { StringDecoder } from 'node:string_decoder';
import { codeOf, messageOf, UsageError, UserError } from '../model/errors.js';
import { printable } from '../model/text.js';
import { DatabaseError, isDatabaseError } from '../store/database.js';
import type { Database } from '../store/database.js';
import { hasStore } from '../store/embedded/folder.js';
import { defaultDataDir, demoDataDir, serverOf } from './store.js';
import type { ServerFlags } from './store.js';

export interface QueryOptions extends ServerFlags {
  /** A ClickHouse output format. Default: a table on a terminal, TSV otherwise. */
  readonly format?: string;
  /** A FlowMeter file, for the server that it names. */
  readonly config?: string;
  readonly demo?: boolean;
}

/** A query may compute for long before its first row. Ctrl-C is the way to give up. */
const SERVER_TIMEOUT_SECONDS = 86_400;

const SETTINGS = {
  // The addresses as text and the totals take no room on disk, so `*` would leave them out.
  asterisk_include_alias_columns: 1,
  output_format_json_quote_64bit_integers: 0,
};

/** `weir query`: writes the result of one statement to standard output. */
export async function query(sql: string, options: QueryOptions): Promise<void> {
  if (sql.trim() === '')
    throw new UsageError("the query is empty. Try: weir query 'SELECT count() FROM flows'");
  const terminal = process.stdout.isTTY;
  const format = options.format ?? (terminal ? 'PrettyCompactNoEscapes' : 'TabSeparated');
  const database = await openForReading(options, process.env);
  try {
    const result = run(database, sql, format);
    await pipeline(terminal ? harmless(result) : result, process.stdout, { end: false });
  } catch (error) {
    if (codeOf(error) !== 'EPIPE') throw explain(error, database);
  } finally {
    await database.close();
  }
}

async function openForReading(options: QueryOptions, env: NodeJS.ProcessEnv): Promise<Database> {
  if (options.demo && options.clickhouse !== undefined) {
    throw new UsageError('--demo reads the embedded store of `weir demo`, and cannot go with --clickhouse.');
  }
  const spec =
    options.demo || options.config === undefined
      ? undefined
      : await (await import('./config-file.js')).loadConfig(options.config);
  const server = await serverOf(options, spec?.clickhouse, env);
  if (server) {
    const { connectServer } = await import('../store/server.js');
    return connectServer(server, { timeoutSeconds: SERVER_TIMEOUT_SECONDS });
  }
  const { openEmbedded } = await import('../store/embedded/client.js');
  return openEmbedded(chooseFolder(options.dataDir ?? defaultDataDir(env), options.demo ?? false));
}

function chooseFolder(dataDir: string, demo: boolean): string {
  if (!demo && hasStore(dataDir)) return dataDir;
  const demoDir = demoDataDir(dataDir);
  if (hasStore(demoDir)) {
    if (!demo)
      process.stderr.write(
        'weir: no real traffic is stored yet; these are the invented rows of `weir demo`.\n',
      );
    return demoDir;
  }
  throw new UserError(
    demo
      ? `there is no demo store in ${demoDir} yet. Run \`weir demo\` first.`
      : `there is no store in ${dataDir} yet. Fill it with \`weir run\` or \`weir replay FILE\`, or name another with ` +
          '--data-dir or --clickhouse. If `weir run` had sudo, `weir query` needs it too.',
  );
}

async function* run(database: Database, sql: string, format: string): AsyncIterable<Uint8Array> {
  try {
    yield* database.stream(sql, format, SETTINGS);
  } catch (error) {
    // A read-only user may change no setting, and is told so before anything runs.
    if (!isDatabaseError(error, 'READONLY') || !error.message.includes('Cannot modify')) throw error;
    yield* database.stream(sql, format);
  }
}

/** ClickHouse passes control characters through in most formats, its tables included. */
async function* harmless(chunks: AsyncIterable<Uint8Array>): AsyncIterable<string> {
  const decoder = new StringDecoder();
  for await (const chunk of chunks) yield printableLines(decoder.write(Buffer.from(chunk)));
  yield decoder.end();
}

function printableLines(text: string): string {
  return text.replace(/[^\n\t]+/g, printable);
}

function explain(error: unknown, { name, location }: Database): unknown {
  if (!(error instanceof DatabaseError)) {
    return codeOf(error) === undefined
      ? error
      : new UserError(`cannot write the result: ${messageOf(error)}`);
  }
  // An error can quote stored text.
  const message = printableLines(error.message);
  if (error.type === 'UNKNOWN_FORMAT') {
    return new UsageError(
      `${message} \`weir query 'SELECT name FROM system.formats WHERE is_output'\` lists them.`,
    );
  }
  if (error.type === 'UNKNOWN_DATABASE' && message.includes(name)) {
    return new UserError(
      `${message} Nothing has stored flows at ${location} yet: \`weir run\` or the operator does.`,
    );
  }
  return new UserError(message);
}
