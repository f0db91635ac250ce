// Only the TypeScript is told that it is on another system. scripts/cross-compile checks the C.
import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { Host } from '../lab/host.js';
import { scratchFolder, start } from '../support/process.js';
import { inProject } from '../support/project.js';
import { parseLines, WEIR } from '../support/weir.js';

const host = await Host.create('here');
after(() => host.remove());

const PRETENCE = "Object.defineProperty(process, 'platform', { value: 'freebsd' })";

function startOnFreeBsd(...flags) {
  const pretence = `data:text/javascript,${PRETENCE}`;
  const noProc = ['unshare', '--mount', 'sh', '-ec', 'mount -t tmpfs none /proc; exec "$@"', '-'];
  const args = ['run', '--no-store', '--output', 'ndjson', '--interface', 'lo', ...flags];
  return start([...noProc, process.execPath, '--import', pretence, WEIR, ...args], {
    namespace: host.namespace,
    // With no /proc, a Node that has libraries beside it cannot find them.
    env: { LD_LIBRARY_PATH: join(process.execPath, '../../lib') },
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

test('scripts/setup gets past npm on FreeBSD, which the SQLite package does not list', async () => {
  const home = scratchFolder();
  for (const path of ['scripts/setup', 'package.json', 'package-lock.json'])
    fs.cpSync(inProject(path), join(home, path));
  fs.mkdirSync(join(home, 'node_modules'));
  fs.writeFileSync(join(home, 'pretence.cjs'), PRETENCE);
  fs.writeFileSync(join(home, 'uname'), '#!/bin/sh\necho FreeBSD\n', { mode: 0o755 });
  fs.writeFileSync(join(home, 'scripts/build'), '#!/bin/sh\necho built\n', { mode: 0o755 });
  const env = [`PATH=${home}:${process.env.PATH}`, `HOME=${home}`, 'NODE_OPTIONS=--require ./pretence.cjs'];
  const dry = ['npm_config_dry_run=true', 'npm_config_offline=true', 'npm_config_update_notifier=false'];
  const { code, stderr } = await start(['env', '-i', ...env, ...dry, 'scripts/setup'], { cwd: home }).exited;
  assert.equal(code, 0, stderr);
  assert.match(stderr, /@esbuild\/freebsd-[^]*\nbuilt\n$/);
});
