import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { writeSyntheticCapture } from '../../bench/synth-pcap.js';
import { configFile } from '../lab/agents.js';
import { Host } from '../lab/host.js';
import { run, scratchFolder, start } from '../support/process.js';
import { eventually } from '../support/wait.js';
import { parseLines, startWeir, WEIR, weir } from '../support/weir.js';

const capture = join(scratchFolder(), 'small.pcap');
const truth = writeSyntheticCapture(capture, { packets: 30_000, flows: 300, seconds: 150 });

/** Runs a line of shell on a terminal. */
// With no `exec`, a shell such as dash stays between, and it is that which Ctrl-C ends.
const onTerminal = (line, options) =>
  start(['script', '-qec', `exec ${line}`, '/dev/null'], {
    keepStdin: true,
    ...options,
    env: { TERM: 'xterm', SHELL: '/bin/sh' },
  });

test('every command has help with examples', async () => {
  for (const command of [
    [],
    ['run'],
    ['replay'],
    ['demo'],
    ['top'],
    ['ui'],
    ['doctor'],
    ['query'],
    ['export'],
    ['cost'],
    ['capture'],
    ['agent'],
    ['operator'],
  ]) {
    const { code, stdout } = await weir([...command, '--help']);
    assert.equal(code, 0);
    assert.match(stdout, new RegExp(`Examples:\n.*weir ${command.join('')}`));
  }
});

test('wrong usage exits 2 and names the cause', async (t) => {
  const host = await Host.create('idle');
  t.after(() => host.remove());
  for (const [args, cause] of [
    [[], /Usage: weir/],
    [['rum'], /unknown command 'rum'.*Did you mean run/s],
    [['replay'], /missing required argument 'file'/],
    [['run', '--source', 'magic'], /magic is not a source\. Give one of auto, ebpf, pcap/],
    [['run', '--output', 'xml'], /Allowed choices are ndjson, summary/],
    [['run', '--listen', '9410'], /Give HOST:PORT/],
    [['run', '--otlp', 'user:secret@collector'], /--otlp needs a URL/],
    [['run', '--no-store', '--clickhouse', 'http://127.0.0.1:1'], /cannot be used with/],
    [['run', '--interface', ''], /--interface needs a name or a glob/],
    [['agent'], /required option '--feed/],
  ]) {
    const { code, stdout, stderr } = await weir(args, host);
    assert.deepEqual([code, stdout], [2, ''], args.join(' '));
    assert.match(stderr, cause);
    assert.doesNotMatch(stderr, /secret/);
  }
});

test('a summary is the same whether it is summed by the minute or from every second', async () => {
  const inventory = join(scratchFolder(), 'nodes.json');
  writeFileSync(
    inventory,
    JSON.stringify({ apiVersion: 'v1', kind: 'Node', metadata: { name: 'elsewhere' } }),
  );
  const summary = async (...flags) => (await weir(['replay', capture, '--no-store', ...flags])).stdout;
  const byMinute = await summary();
  assert.match(
    byMinute,
    new RegExp(`${truth.bytes.toLocaleString('en')} bytes .*, 30,000 packets\n.*\\(2m 30s\\)`),
  );
  assert.equal(byMinute, await summary('--inventory', inventory));
});

test("the demo keeps out of a real store, and the store out of another's folder", async (t) => {
  const folder = scratchFolder();
  const dataDir = ['--data-dir', join(folder, 'data')];
  await weir(['replay', capture, ...dataDir]);
  const demo = startWeir(['demo', '--listen', 'off', ...dataDir]);
  t.after(() => demo.stop());
  const clusters = async (...flags) =>
    (await weir(['query', ...dataDir, ...flags, 'SELECT DISTINCT cluster FROM flows'])).stdout;
  await eventually(async () => assert.equal(await clusters('--demo'), 'demo\n'));
  assert.equal(await clusters(), '\n');

  const notes = join(folder, 'store', 'scratch', 'notes.txt');
  mkdirSync(dirname(notes), { recursive: true });
  writeFileSync(notes, 'mine');
  const refused = await weir(['replay', capture, '--data-dir', folder]);
  assert.match(refused.stderr, /store holds files that Weir did not make/);
  assert.equal(readFileSync(notes, 'utf8'), 'mine');
});

test('--data-dir outweighs the server of --config, and a file with no retention leaves it as it is', async () => {
  const dataDir = ['--data-dir', join(scratchFolder(), 'data')];
  const clickhouse = { url: 'http://127.0.0.1:1' };
  for (const spec of [{ clickhouse, retention: { raw: '7d' } }, { clickhouse }]) {
    const flags = ['--config', configFile(spec), ...dataDir];
    assert.equal((await weir(['replay', capture, ...flags])).code, 0);
    assert.match((await weir(['query', ...flags, 'SHOW CREATE flows'])).stdout, /toIntervalSecond\(604800\)/);
  }
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  test(`npm start takes the flags of weir run, and ${signal} to npm flushes and ends it`, async (t) => {
    const host = await Host.create('alone');
    t.after(() => host.remove());
    const flags = ['--interface', 'lo', '--no-store', '--output', 'summary'];
    const npm = start(['npm', 'start', '--silent', '--no-update-notifier', '--', ...flags], {
      namespace: host.namespace,
      cwd: dirname(dirname(WEIR)),
    });
    await npm.says(/"metering"/);
    await host.sh('ping -c 1 127.0.0.1');
    const { code, stdout } = await npm.stop(signal);
    assert.equal(code, 0);
    assert.match(stdout, /^Traffic +168 bytes, 2 packets/);
  });
}

test('a store that never answers does not outlast a signal', async (t) => {
  const silent = createServer(() => {}).listen(0, '127.0.0.1');
  t.after(() => silent.close());
  await once(silent, 'listening');
  const demo = startWeir([
    'demo',
    '--listen',
    'off',
    '--clickhouse',
    `http://127.0.0.1:${silent.address().port}`,
  ]);
  const [socket] = await once(silent, 'connection');
  const { code, stderr } = await demo.stop('SIGINT');
  socket.destroy();
  assert.equal(code, 0);
  assert.match(stderr, /stopped before it had started/);
});

test('replay stores by default, and query finds it all', async () => {
  const dataDir = ['--data-dir', join(scratchFolder(), 'data')];
  assert.equal((await weir(['replay', capture, ...dataDir])).code, 0);
  const { stdout } = await weir([
    'query',
    ...dataDir,
    'SELECT sum(bytes), sum(packets), uniqExact(time) FROM flows',
  ]);
  assert.equal(stdout, `${truth.bytes}\t${truth.packets}\t150\n`);
});

test("replay --interface keeps the file's interfaces that match, and says when none does", async () => {
  const rows = (glob) => weir(['replay', capture, '--no-store', '--output', 'ndjson', '--interface', glob]);
  assert.equal(
    parseLines((await rows('cap*')).stdout).reduce((sum, row) => sum + row.packets, 0),
    truth.packets,
  );
  const none = await rows('eth0');
  assert.equal(none.stdout, '');
  assert.match(none.stderr, /no interface matches eth0. The capture has capture/);
});

test('replay into a reader that leaves early ends quietly', async () => {
  const line = `set -o pipefail; "$0" "$1" replay "$2" --no-store --output ndjson 2>&1 | head -n 1`;
  assert.equal(parseLines(await run(['bash', '-c', line, process.execPath, WEIR, capture])).length, 1);
});

test('on a terminal replay shows its progress and then a summary', async () => {
  const { stdout } = await onTerminal(`${process.execPath} ${WEIR} replay ${capture} --no-store`).exited;
  assert.match(stdout, /\d+%, .* packets of .*small\.pcap.*Traffic .*Top conversations/s);
});

test('on a terminal the log is readable, a live summary shows, and Ctrl-C ends it well', async () => {
  const demo = onTerminal(`${process.execPath} ${WEIR} demo --no-store --listen off`);
  await demo.says(/Weir demo: a synthetic cluster.*Now +[\d.]+ .B\/s.*shop\//s);
  demo.child.stdin.write('\x03');
  const { code, stdout } = await demo.exited;
  assert.equal(code, 0);
  assert.match(stdout, /INFO.*metering/);
  assert.doesNotMatch(stdout, /"msg"/);
});

test('with --config, SIGHUP reloads it, and a terminal that closes still ends the run', async (t) => {
  const file = configFile({ capture: { source: 'synthetic' } });
  const flags = `--config ${file} --no-store --listen off`;
  const terminal = onTerminal(
    `unshare --net sh -c 'echo pid $$; exec ${process.execPath} ${WEIR} run ${flags}'`,
  );
  await terminal.says(/metering/);
  const pid = Number(/pid (\d+)/.exec(terminal.stdout)[1]);
  const isRunning = () => existsSync(`/proc/${pid}/fd/1`);
  t.after(() => isRunning() && process.kill(pid, 'SIGKILL'));
  process.kill(pid, 'SIGHUP');
  await terminal.says(/settings applied/);
  assert.ok(isRunning());
  await terminal.stop('SIGKILL');
  await eventually(() => !isRunning());
});
