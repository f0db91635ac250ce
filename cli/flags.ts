import { hostname } from 'node:os';
import { UsageError } from '../model/errors.js';
import type { FlowMeterSpec } from '../model/flow-meter.js';
import type { Log } from '../model/log.js';
import { agentSettings, defaultSpec, specWarnings } from '../model/resolve.js';
import type { AgentSettings, CaptureSettings, ClickHouseSettings } from '../model/settings.js';

/** The flags that `run`, `replay` and `demo` share. */
export interface MeterFlags {
  readonly config?: string;
  readonly interface?: string[];
  readonly source?: CaptureSettings['source'];
  readonly dataDir?: string;
  readonly clickhouse?: string;
  /** False for `--no-store`. */
  readonly store: boolean;
  readonly otlp?: string;
  readonly output?: 'ndjson' | 'summary';
  readonly listen?: string;
  readonly nodeName?: string;
  readonly kubeconfig?: string;
  readonly inventory?: string;
}

export function nodeNameOf({ nodeName }: { nodeName?: string }, env: NodeJS.ProcessEnv): string {
  return nodeName ?? (env.WEIR_NODE_NAME || hostname().toLowerCase());
}

export async function loadSpec({ config }: MeterFlags, log: Log): Promise<FlowMeterSpec> {
  if (config === undefined) return defaultSpec();
  const spec = await (await import('./config-file.js')).loadConfig(config);
  for (const warning of specWarnings(spec)) log.warn(warning);
  if (spec.overrides.length > 0) log.warn('overrides go by node labels, so only the operator applies them');
  return spec;
}

/** The spec's settings, with the flags laid over them. */
export async function settingsOf(
  spec: FlowMeterSpec,
  flags: MeterFlags,
  env: NodeJS.ProcessEnv,
): Promise<AgentSettings> {
  const credentials = {
    username: env.WEIR_CLICKHOUSE_USER || undefined,
    password: env.WEIR_CLICKHOUSE_PASSWORD || undefined,
  };
  const { capture, ...settings } = agentSettings(spec, {}, credentials);
  const include = flags.interface;
  if (include?.includes(''))
    throw new UsageError('--interface needs a name or a glob, such as eth0 or "veth*".');
  // Naming an interface outright, as in `--interface lo`, takes it off the excluded ones.
  const interfaces = include && {
    include,
    exclude: capture.interfaces.exclude.filter((glob) => !include.includes(glob)),
  };
  return {
    ...settings,
    capture: {
      ...capture,
      source: flags.source ?? capture.source,
      interfaces: interfaces ?? capture.interfaces,
    },
    clickhouse: (await serverOf(flags, env)) ?? settings.clickhouse,
    otlp: flags.otlp === undefined ? settings.otlp : { ...settings.otlp, endpoint: checkedOtlp(flags.otlp) },
  };
}

async function serverOf(
  { clickhouse }: MeterFlags,
  env: NodeJS.ProcessEnv,
): Promise<ClickHouseSettings | undefined> {
  return clickhouse === undefined
    ? undefined
    : (await import('./store.js')).clickHouseSettings(clickhouse, env);
}

function checkedOtlp(url: string): string {
  if (/^https?:\/\/[^@]+$/i.test(url) && URL.canParse(url)) return url;
  throw new UsageError(
    '--otlp needs a URL with no credentials in it, such as http://localhost:4317 (gRPC) or http://localhost:4318 (HTTP).',
  );
}
