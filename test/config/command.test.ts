import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { stringify } from 'yaml';
import { scratchFolder } from '../support/process.js';
import { flowMeter } from '../support/specs.js';
import { eventually } from '../support/wait.js';
import { parseLines, startWeir, weir } from '../support/weir.js';

function demoWith(spec) {
  const path = join(scratchFolder(), 'meter.yaml');
  writeFileSync(path, `\ufeff${stringify(flowMeter(spec)).replaceAll('\n', '\r\n')}`, 'utf16le');
  return ['demo', '--no-store', '--listen', 'off', '--output', 'ndjson', '--config', path];
}

test('D5: a config saved by PowerShell takes effect on the rows, and its warnings are logged', async () => {
  const capture = { ignore: { namespaces: ['data'] } };
  const demo = startWeir(demoWith({ capture, retention: { hour: '1d' } }));
  await eventually(() => parseLines(demo.stdout).length > 50).finally(() => demo.stop());
  const { code, stdout, stderr } = await demo.exited;
  assert.equal(code, 0, stderr);
  assert.match(stderr, /retention.hour \(1d\) is shorter/);
  for (const row of parseLines(stdout)) {
    assert.ok(row.client_namespace !== 'data' && row.server_namespace !== 'data');
  }
});

test('D6: a wrong config stops the command, with a line for each fault and no stack', async () => {
  const { code, stdout, stderr } = await weir(demoWith({ podLabel: [], retention: { raw: '3 days' } }));
  assert.deepEqual([code, stdout], [1, '']);
  assert.match(
    stderr,
    /^weir: \S+meter.yaml:6: .*Did you mean podLabels\?.*\n\S+meter.yaml:8: .*"3 days"\.\n$/,
  );
});
