import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, scratchFolder, start } from './process.js';
import { clusterTool } from './project.js';

function plain(attributes = []) {
  return Object.fromEntries(
    attributes.map(({ key, value }) => [
      key,
      'intValue' in value
        ? Number(value.intValue)
        : value.kvlistValue
          ? plain(value.kvlistValue.values)
          : Object.values(value)[0],
    ]),
  );
}

/** Every point of one OTLP/JSON export request. */
export function pointsOf({ resourceMetrics = [] }) {
  return resourceMetrics.flatMap(({ resource, scopeMetrics }) =>
    scopeMetrics.flatMap(({ metrics }) =>
      metrics.flatMap(({ name, unit, sum, gauge }) =>
        (sum ?? gauge).dataPoints.map((point) => ({
          name,
          unit,
          value: Number(point.asInt ?? point.asDouble),
          attributes: plain(point.attributes),
          resource: plain(resource.attributes),
          type: gauge ? 'gauge' : { 1: 'delta', 2: 'cumulative' }[sum.aggregationTemporality],
          monotonic: sum?.isMonotonic ?? false,
          start: BigInt(point.startTimeUnixNano ?? 0),
          time: BigInt(point.timeUnixNano),
        })),
      ),
    ),
  );
}

/** Every record of one OTLP/JSON export request. */
export function recordsOf({ resourceLogs = [] }) {
  return resourceLogs.flatMap(({ resource, scopeLogs }) =>
    scopeLogs.flatMap(({ logRecords }) =>
      logRecords.map(({ timeUnixNano, eventName, body, attributes }) => ({
        time: Number(BigInt(timeUnixNano) / 1_000_000n) / 1000,
        eventName,
        body: body.stringValue,
        attributes: plain(attributes),
        resource: plain(resource.attributes),
      })),
    ),
  );
}

/**
 * Starts the real OpenTelemetry Collector on `host`, inside a network namespace if one is named.
 * `points(name)` gives the latest point of each series of a metric, or of all, as `{ value, attributes, resource, ... }`;
 * `history(name)` gives all that have arrived, and `records()` the log records.
 * `ports` brings a stopped one back at the same address.
 */
export async function startCollector({ namespace, host = '127.0.0.1', ports } = {}) {
  const folder = scratchFolder();
  const [config, output] = [join(folder, 'config.json'), join(folder, 'metrics.json')];
  ports ??= { grpc: await freePort(), http: await freePort() };
  const [grpc, http] = [ports.grpc, ports.http].map(
    (port) => `${host.includes(':') ? `[${host}]` : host}:${port}`,
  );
  writeFileSync(
    config,
    JSON.stringify({
      receivers: { otlp: { protocols: { grpc: { endpoint: grpc }, http: { endpoint: http } } } },
      exporters: { file: { path: output, flush_interval: '100ms' } },
      service: {
        telemetry: { metrics: { level: 'none' } }, // or it opens a port of its own
        pipelines: {
          metrics: { receivers: ['otlp'], exporters: ['file'] },
          logs: { receivers: ['otlp'], exporters: ['file'] },
        },
      },
    }),
  );
  const collector = start([await clusterTool('otelcol'), '--config', config], { namespace });
  await collector.says(/Everything is ready/);

  const [arrived, records] = [[], []];
  let linesRead = 0;
  function read() {
    const lines = existsSync(output) ? readFileSync(output, 'utf8').split('\n').slice(0, -1) : [];
    for (; linesRead < lines.length; linesRead++) {
      const request = JSON.parse(lines[linesRead]);
      arrived.push(...pointsOf(request));
      records.push(...recordsOf(request));
    }
    return records;
  }
  function history(name) {
    read();
    return arrived.filter((point) => name === undefined || point.name === name);
  }
  return {
    grpcUrl: `http://${grpc}`,
    httpUrl: `http://${http}`,
    ports,
    pid: collector.pid,
    history,
    records: read,
    points: (name) => [
      ...new Map(
        history(name).map((point) => [JSON.stringify([point.name, point.resource, point.attributes]), point]),
      ).values(),
    ],
    stop: () => collector.stop(),
  };
}
