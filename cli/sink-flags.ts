import { isIP } from 'node:net';
import { DEFAULTS } from '../model/defaults.js';
import { UsageError } from '../model/errors.js';
import type { AgentSettings, PrometheusSettings } from '../model/settings.js';
import { printable } from '../model/text.js';

const MAX_COLLECTORS = 8;

export interface SinkFlags {
  readonly otlp?: string;
  readonly otlpLogs?: string;
  readonly ipfix?: string[];
  /** False for `--no-ipfix-names`. */
  readonly ipfixNames?: boolean;
  readonly prometheus?: string;
  readonly sqlite?: string;
}

export type ExportSettings = Pick<AgentSettings, 'otlp' | 'otlpLogs' | 'ipfix' | 'prometheus' | 'sqlite'>;

/** The sinks that flags name. A flag says where; the rest of that sink's settings stay as `given`. */
export function flaggedSinks(flags: SinkFlags, given: ExportSettings): ExportSettings {
  const { otlp, otlpLogs, ipfix, prometheus, sqlite } = flags;
  if (sqlite === '') throw new UsageError('--sqlite needs a file, such as flows.db.');
  if (ipfix && ipfix.length > MAX_COLLECTORS)
    throw new UsageError(`--ipfix takes at most ${MAX_COLLECTORS} collectors.`);
  return {
    ...(otlp !== undefined && { otlp: { ...given.otlp, endpoint: checkedUrl('--otlp', otlp) } }),
    ...(otlpLogs !== undefined && {
      otlpLogs: { ...given.otlpLogs, endpoint: checkedUrl('--otlp-logs', otlpLogs) },
    }),
    ...(ipfix && { ipfix: { ...DEFAULTS.ipfix, ...given.ipfix, collectors: ipfix.map(checkedCollector) } }),
    ...(prometheus !== undefined && { prometheus: checkedListen(prometheus) }),
    ...(sqlite !== undefined && { sqlite: { file: DEFAULTS.sqlite.file, ...given.sqlite, path: sqlite } }),
  };
}

/** The settings' sinks, with the flags laid over them. */
export function withSinkFlags(flags: SinkFlags, given: AgentSettings): AgentSettings {
  const settings = { ...given, ...flaggedSinks(flags, given) };
  const { ipfix } = settings;
  return ipfix && flags.ipfixNames === false ? { ...settings, ipfix: { ...ipfix, names: false } } : settings;
}

function checkedUrl(flag: string, url: string): string {
  if (/^https?:\/\/[^@]+$/i.test(url) && URL.canParse(url)) return url;
  throw new UsageError(
    `${flag} needs a URL with no credentials in it, such as http://localhost:4317 (gRPC) or http://localhost:4318 (HTTP).`,
  );
}

function hostAndPort(text: string): { host: string; port: number } | undefined {
  const match = /^(?:\[(.+)\]|([\w.-]{1,253})):([1-9]\d{0,4})$/.exec(text);
  if (!match || Number(match[3]) > 65_535) return undefined;
  const bracketed = match.at(1);
  if (bracketed !== undefined && isIP(bracketed) !== 6) return undefined;
  return { host: bracketed ?? match[2], port: Number(match[3]) };
}

function checkedCollector(text: string): string {
  if (hostAndPort(text.replace(/^(udp|tcp):\/\//, ''))) return text;
  throw new UsageError(
    `--ipfix cannot take "${printable(text)}". Give HOST:PORT for UDP, such as collector:4739 or [::1]:4739, or tcp://HOST:PORT.`,
  );
}

function checkedListen(text: string): PrometheusSettings {
  const found = hostAndPort(text);
  if (found) return { address: found.host, port: found.port };
  throw new UsageError(
    `--prometheus cannot take "${printable(text)}". Give HOST:PORT, such as 127.0.0.1:9415, or 0.0.0.0:9415 for every address.`,
  );
}
