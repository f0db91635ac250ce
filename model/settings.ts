import type { FlowMeterSpec } from './flow-meter.js';

export type CaptureSettings = FlowMeterSpec['capture'];

export interface ClickHouseSettings {
  /** Never holds credentials, so it may be logged. */
  readonly url: string;
  readonly database: string;
  readonly username?: string;
  readonly password?: string;
}

export interface OtlpSettings {
  /** Absent fields come from the `OTEL_*` variables. */
  readonly endpoint?: string;
  readonly protocol?: 'grpc' | 'http/protobuf' | 'http/json';
  readonly intervalSeconds?: number;
}

/** Seconds that each tier is kept. */
export interface Retention {
  readonly raw: number;
  readonly minute: number;
  readonly hour: number;
}

/** One node's share of a FlowMeter: overrides applied, secrets read. A meter swaps it whole, between ticks. */
export interface AgentSettings {
  readonly clusterName: string;
  readonly capture: CaptureSettings;
  readonly clickhouse?: ClickHouseSettings;
  readonly otlp?: OtlpSettings;
}
