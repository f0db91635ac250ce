// `weir doctor` and the real OpenTelemetry Collector.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startCollector } from '../support/collector.js';
import { parseLines, weir } from '../support/weir.js';

test('doctor finds a collector that takes each protocol, sends it no data, and names a wrong path', async (t) => {
  const collector = await startCollector();
  t.after(() => collector.stop());
  const { grpcUrl, httpUrl } = collector;
  async function check(flags, env) {
    const args = ['doctor', '--source', 'synthetic', '--no-store', '--output', 'ndjson', ...flags];
    const findings = parseLines((await weir(args, { env })).stdout).filter(
      ({ check }) => check === 'collector',
    );
    return findings.map(({ level, text }) => `${level} ${text}`).join('\n');
  }
  const [grpc, http, wrong] = await Promise.all([
    check(['--otlp-logs', grpcUrl], {
      OTEL_EXPORTER_OTLP_ENDPOINT: grpcUrl,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
    }),
    check(['--otlp', httpUrl, '--otlp-logs', httpUrl]),
    check(['--otlp', `${httpUrl}/wrong`, '--otlp-logs', `${httpUrl}/wrong`]),
  ]);
  assert.match(grpc, /^ok .* takes metrics over grpc\nok .* takes logs over grpc$/);
  assert.match(http, /^ok .* takes metrics over http\/protobuf\nok .* takes logs over http\/protobuf$/);
  assert.match(wrong, /^fail cannot export metrics .*HTTP 404.*\nfail cannot export logs .*HTTP 404/);
  await collector.stop();
  assert.deepEqual([collector.history(), collector.records()], [[], []]);
});
