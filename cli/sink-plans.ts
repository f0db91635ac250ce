import { createRequire } from 'node:module';
import { otlpWanted } from '../agent/sinks/otlp-wanted.js';
import type { Sink } from '../agent/sinks/sink.js';
import type { SinkPlan } from '../agent/sinks/sink-set.js';
import type { Log } from '../model/log.js';
import type { AgentSettings } from '../model/settings.js';
import type { Database } from '../store/database.js';

// Each plan loads its sink's code only when it is opened: OpenTelemetry alone takes 25 MB.

export function version(): string {
  return (createRequire(import.meta.url)('#package') as { version: string }).version;
}

export function fixedPlan(sink: Sink): SinkPlan {
  return { key: sink.name, open: () => sink };
}

export function storePlan(
  { clickhouse }: AgentSettings,
  connect: () => Promise<Database>,
  log: Log,
): SinkPlan {
  return {
    key: JSON.stringify(['clickhouse', clickhouse]),
    async open() {
      const [{ ClickHouseSink }, database] = await Promise.all([
        import('../agent/sinks/clickhouse.js'),
        connect(),
      ]);
      return new ClickHouseSink(database, { log });
    },
  };
}

export function otlpPlans(
  { clusterName: cluster, otlp }: AgentSettings,
  context: { node: string; log: Log; env: NodeJS.ProcessEnv; inventoryAge?: () => number },
): SinkPlan[] {
  const wanted = otlpWanted(otlp, context.env);
  if (!wanted) return [];
  const open = async () => {
    const { OtlpSink } = await import('../agent/sinks/otlp.js');
    return new OtlpSink(wanted, { ...context, cluster, version: version() });
  };
  return [{ key: JSON.stringify(['otlp', wanted, cluster]), open }];
}
