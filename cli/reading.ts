// What `weir query` and `weir export` share.
import { StringDecoder } from 'node:string_decoder';
import { UsageError, UserError } from '../model/errors.js';
import type { FlowMeterSpec } from '../model/flow-meter.js';
import { printable } from '../model/text.js';
import type { Database } from '../store/database.js';
import { hasStore } from '../store/embedded/folder.js';
import { defaultDataDir, demoDataDir, type ServerFlags, serverOf } from './store.js';

type Reader = 'query' | 'export';

export interface ReadFlags extends ServerFlags {
  /** A FlowMeter file, for the server that it names. */
  readonly config?: string;
  readonly demo?: boolean;
}

/** A query may compute for long before its first row. Ctrl-C is the way to give up. */
const SERVER_TIMEOUT_SECONDS = 86_400;

export async function specOf({ demo, config }: ReadFlags): Promise<FlowMeterSpec | undefined> {
  return demo || config === undefined ? undefined : (await import('./config-file.js')).loadConfig(config);
}

export async function openForReading(
  command: Reader,
  flags: ReadFlags,
  spec: FlowMeterSpec | undefined,
): Promise<Database> {
  const { env } = process;
  if (flags.demo && flags.clickhouse !== undefined) {
    throw new UsageError('--demo reads the embedded store of `weir demo`, and cannot go with --clickhouse.');
  }
  const server = await serverOf(flags, spec?.clickhouse, env);
  if (server) {
    const { connectServer } = await import('../store/server.js');
    return connectServer(server, { timeoutSeconds: SERVER_TIMEOUT_SECONDS });
  }
  const { openEmbedded } = await import('../store/embedded/client.js');
  return openEmbedded(chooseFolder(command, flags.dataDir ?? defaultDataDir(env), flags.demo ?? false));
}

function chooseFolder(command: Reader, dataDir: string, demo: boolean): string {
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
          `--data-dir${command === 'export' ? ', --sqlite' : ''} or --clickhouse. If \`weir run\` had sudo, \`weir ${command}\` needs it too.`,
  );
}

/** For a terminal. Most formats pass control characters through, ClickHouse's tables included. */
export async function* harmless(chunks: AsyncIterable<string | Uint8Array>): AsyncIterable<string> {
  const decoder = new StringDecoder();
  for await (const chunk of chunks) yield printableLines(decoder.write(Buffer.from(chunk)));
  yield decoder.end();
}

export function printableLines(text: string): string {
  return text.replace(/[^\n\t]+/g, printable);
}
