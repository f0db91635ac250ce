import { context as globalContext, diag, DiagLogLevel, metrics as globalMetrics } from '@opentelemetry/api';
import { defaultResource, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { NodeSDK } from '@opentelemetry/sdk-node';
import { messageOf, UserError } from '../../model/errors.js';
import type { FlowBatch } from '../../model/flow-batch.js';
import type { Log } from '../../model/log.js';
import type { Loss } from '../../model/loss.js';
import type { OtlpSettings } from '../../model/settings.js';
import { printable } from '../../model/text.js';
import { FlowMetrics, type MetricsOptions } from './otlp-metrics.js';
import { OtlpReader } from './otlp-reader.js';
import { otlpTarget } from './otlp-target.js';
import type { OtlpTarget } from './otlp-target.js';
import { otlpDisabled } from './otlp-wanted.js';
import type { Environment } from './otlp-wanted.js';
import type { Sink } from './sink.js';

const MAX_SERIES = 10_000;
const IDLE_MILLISECONDS = 5 * 60_000;
const CLOSE_MILLISECONDS = 5000;

export interface OtlpContext {
  readonly cluster: string;
  readonly node: string;
  readonly version: string;
  /** The SDK takes headers, certificates, compression and resource attributes from `process.env` itself. */
  readonly env: Environment;
  readonly log: Log;
  /** In seconds. No gauge is exported while it is undefined or not finite. */
  readonly inventoryAge?: () => number | undefined;
  readonly spool?: MetricsOptions['spool'];
  readonly maxSeries?: number;
  readonly idleMilliseconds?: number;
}

/** Exports workload-level sums as OTLP metrics. Settings that cannot work show as its `problem`. */
export class OtlpSink implements Sink {
  readonly name = 'otlp';
  problem: string | undefined;
  private readonly metrics: FlowMetrics | undefined;
  private readonly sdk: NodeSDK | undefined;
  private readonly address: string = '';
  private closing: Promise<void> | undefined;

  constructor(
    settings: OtlpSettings,
    private readonly context: OtlpContext,
  ) {
    const {
      env,
      version,
      inventoryAge,
      spool,
      maxSeries = MAX_SERIES,
      idleMilliseconds = IDLE_MILLISECONDS,
    } = context;
    if (otlpDisabled(env)) return;
    try {
      const target = otlpTarget(settings, env);
      this.address = target.address;
      const idleExports = 1 + Math.ceil(idleMilliseconds / target.interval);
      const metrics = new FlowMetrics({
        version,
        delta: target.delta,
        maxSeries,
        idleExports,
        inventoryAge,
        spool,
      });
      const onExport = (error: unknown) =>
        this.setProblem(error === undefined ? undefined : explain(target, error));
      this.sdk = startSdk(new OtlpReader(target, metrics, onExport), context);
      this.metrics = metrics;
    } catch (error) {
      this.setProblem(messageOf(error));
    }
  }

  write(batch: FlowBatch): void {
    this.metrics?.add(batch);
  }

  room(): Promise<void> {
    return !this.sdk && this.problem ? Promise.reject(new UserError(this.problem)) : Promise.resolve();
  }

  takeLosses(): Loss[] {
    return this.metrics?.takeLosses() ?? [];
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  private async finish(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise<'late'>((resolve) => (timer = setTimeout(resolve, CLOSE_MILLISECONDS, 'late')));
    const outcome = await Promise.race([this.sdk?.shutdown(), late]).finally(() => clearTimeout(timer));
    const cause =
      this.problem ??
      (outcome &&
        `${this.address} took nothing in ${CLOSE_MILLISECONDS / 1000} s. Check that a collector listens there.`);
    if (cause) throw new UserError(`the last metrics were not exported: ${cause}`);
  }

  /** Logs the start and the end of an outage, not each export in it. */
  private setProblem(problem: string | undefined): void {
    const { log } = this.context;
    if (!this.closing && problem && !this.problem) log.warn(problem);
    if (!this.closing && !problem && this.problem) log.info('OTLP exports work again');
    this.problem = problem;
  }
}

function explain({ address, protocol }: OtlpTarget, error: unknown): string {
  const code = error instanceof Error && 'code' in error ? error.code : undefined;
  const status = protocol !== 'grpc' && typeof code === 'number' ? `HTTP ${code} ` : '';
  // 7 and 16 are gRPC's PERMISSION_DENIED and UNAUTHENTICATED.
  const remedy = [401, 403, 7, 16].includes(Number(code))
    ? 'Check the credentials in OTEL_EXPORTER_OTLP_HEADERS.'
    : `Check that a collector takes OTLP over ${protocol} there.`;
  const cause = printable(messageOf(error).replace(/\s+/g, ' ').slice(0, 300)).replace(/[. ]+$/, '');
  return `cannot export metrics to ${address}: ${status}${cause}. ${remedy}`;
}

function startSdk(reader: OtlpReader, { cluster, node, version, log }: OtlpContext): NodeSDK {
  const attributes = {
    'service.name': 'weir',
    'service.version': version,
    // Prometheus makes this the `instance` label. Without it, all nodes would write to the same series.
    ...(node !== '' && { 'service.instance.id': node, 'k8s.node.name': node }),
    ...(cluster !== '' && { 'k8s.cluster.name': cluster }),
  };
  // With this set, the SDK would log to the console, and so into the data on stdout.
  const { OTEL_LOG_LEVEL } = process.env;
  delete process.env.OTEL_LOG_LEVEL;
  const sdk = new NodeSDK({
    resource: defaultResource().merge(resourceFromAttributes(attributes)),
    // The default detectors would export the command line, and any password in it.
    resourceDetectors: [envDetector],
    metricReaders: [reader],
    spanProcessors: [],
    logRecordProcessors: [],
    textMapPropagator: null,
  });
  if (OTEL_LOG_LEVEL !== undefined) process.env.OTEL_LOG_LEVEL = OTEL_LOG_LEVEL;

  // Its warnings are the only word of a collector that takes a request but rejects some of its points.
  const warn = (...words: unknown[]) =>
    log.warn(`OpenTelemetry: ${printable(words.map(messageOf).join(' '))}`);
  const skip = () => undefined;
  diag.setLogger(
    { error: warn, warn, info: skip, debug: skip, verbose: skip },
    { logLevel: DiagLogLevel.WARN, suppressOverrideMessage: true },
  );
  sdk.start();
  // There can be only one global of each kind, and the next sink may start before this one has closed.
  globalMetrics.disable();
  globalContext.disable();
  return sdk;
}
