import { createRequire } from 'node:module';
import { otlpWanted } from '../agent/sinks/otlp-wanted.js';
import type { Sink } from '../agent/sinks/sink.js';
import type { SinkPlan } from '../agent/sinks/sink-set.js';
import type { Spool } from '../agent/spool/spool.js';
import type { Log } from '../model/log.js';
import type { AgentSettings } from '../model/settings.js';

// Each plan loads its sink's code only when it is opened: OpenTelemetry alone takes 25 MB.

export function version(): string {
  return (createRequire(import.meta.url)('#package') as { version: string }).version;
}

export function fixedPlan(sink: Sink): SinkPlan {
  return { key: sink.name, open: () => sink };
}

export function otlpPlans(
  { clusterName: cluster, otlp }: AgentSettings,
  context: { node: string; log: Log; env: NodeJS.ProcessEnv; inventoryAge?: () => number; spool?: Spool },
): SinkPlan[] {
  const wanted = otlpWanted(otlp, context.env);
  if (!wanted) return [];
  const open = async () => {
    const { OtlpSink } = await import('../agent/sinks/otlp.js');
    return new OtlpSink(wanted, { ...context, cluster, version: version() });
  };
  return [{ key: JSON.stringify(['otlp', wanted, cluster]), open }];
}
