// Only the TypeScript is told that it is on another system. scripts/cross-compile checks the C.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { Host } from '../lab/host.js';
import { start } from '../support/process.js';
import { parseLines, WEIR } from '../support/weir.js';

const host = await Host.create('here');
after(() => host.remove());

function startOnFreeBsd(...flags) {
  const pretence = "data:text/javascript,Object.defineProperty(process, 'platform', { value: 'freebsd' })";
  const noProc = ['unshare', '--mount', 'sh', '-ec', 'mount -t tmpfs none /proc; exec "$@"', '-'];
  const args = ['run', '--no-store', '--output', 'ndjson', '--interface', 'lo', ...flags];
  return start([...noProc, process.execPath, '--import', pretence, WEIR, ...args], {
    namespace: host.namespace,
  });
}

test('on another system auto is pcap, which reads nothing in /proc and misses no conntrack', async (t) => {
  const meter = startOnFreeBsd();
  t.after(() => meter.stop('SIGKILL'));
  await meter.says(/"source":"pcap".*"msg":"metering"/);
  await host.ask('udp', {
    address: '127.0.0.1',
    port: 5300,
    fromPort: 45_300,
    rounds: 1,
    size: 100,
    reply: 0,
  });
  await meter.says(/"server_port":5300/);
  const { code, stdout, stderr } = await meter.stop();
  assert.equal(code, 0, stderr);
  assert.equal(parseLines(stdout).find((row) => row.server_port === 5300).bytes, 128);
  assert.doesNotMatch(stderr, /ebpf|conntrack/);
});

test('on another system the sources of Linux are refused', async () => {
  for (const source of ['ebpf', 'conntrack']) {
    const { code, stderr } = await startOnFreeBsd('--source', source).exited;
    assert.deepEqual([code, stderr], [1, `weir: the ${source} source needs Linux. Use pcap.\n`]);
  }
});
