import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { Host } from '../lab/host.js';
import { settle, sum, Talk } from '../lab/talks.js';
import { compile, faultyScript, folder, ROW, script } from '../support/modules.js';
import { inProject } from '../support/project.js';
import { eventually } from '../support/wait.js';
import { parseLines, startWeir } from '../support/weir.js';

const [here, there] = await Promise.all([Host.create('here'), Host.create('there')]);
after(() => Promise.all([here.remove(), there.remove()]));
await here.plug('eth0', there, 'eth0');
for (const [i, host] of [here, there].entries()) {
  host.addresses = { 4: `192.0.2.${i + 1}`, 6: `2001:db8::${i + 1}` };
  await host.sh(`ip addr add ${host.addresses[4]}/24 dev eth0; ip addr add ${host.addresses[6]}/64 dev eth0`);
}

function startModule(t, module, env) {
  const args = ['run', '--source', module, '--no-store', '--output', 'ndjson', '--listen', 'off'];
  const meter = startWeir(args, { namespace: here.namespace, cwd: folder, env });
  t.after(() => meter.stop('SIGKILL'));
  return Object.assign(meter, {
    async finish() {
      const { code, stdout, stderr } = await meter.stop();
      assert.equal(code, 0, stderr);
      return { rows: parseLines(stdout), losses: parseLines(stderr).filter(({ reason }) => reason) };
    },
  });
}

function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

const columnsOf = (row) => Object.fromEntries(Object.keys(ROW).map((column) => [column, row[column]]));

const faulty = await compile('test/support/faulty-module.c');
/** ../sources/module-failures.test.ts has the other causes, which a meter treats as it does these. */
const FAILURES = [
  { how: 'hangs', module: faultyScript('for (;;);'), opens: true, cause: /gave nothing for 5 s/ },
  { how: 'is missing', module: './none.js', cause: /did not open: .*none\.js: ENOENT/ },
  {
    how: 'throws',
    module: faultyScript('throw new Error("no \\x1b[2J probe")'),
    opens: true,
    cause: /\.mjs: no \\\\u001b\[2J probe \(line 7\)/,
  },
  { how: 'crashes', module: faulty, fault: 'crash', opens: true, cause: /it crashed.* with SIGSEGV/ },
];

describe('modules', { concurrency: 4 }, () => {
  for (const [i, { how, module, fault = '', opens, cause }] of FAILURES.entries()) {
    test(`a module that ${how} is reported, and auto takes over`, async (t) => {
      const meter = startModule(t, module, { FAULT: fault });
      await meter.says(/has taken over, since the module/);
      assert.match(meter.stderr, cause);
      const talk = new Talk({ client: there, server: here, port: 7100 + i });
      await talk.run();
      await settle();
      const { rows, losses } = await meter.finish();
      await talk.check(rows, { interface: 'eth0' });
      // The second in which it failed is left out whole.
      assert.deepEqual(rows.filter((row) => row.interface === 'module').map(columnsOf), opens ? [ROW] : []);
      if (opens) assert.equal(losses.find(({ reason }) => reason === 'module_lost').total, 3);
      if (how === 'hangs') assert.ok(losses.some(({ reason }) => reason === 'source_failed'));
    });
  }

  const EXAMPLES = {
    'nftables.js': async () => {
      await here.sh(`nft -f '${inProject('examples/nftables.nft')}'`);
      return inProject('examples/nftables.js');
    },
    'packet-socket.c': () => compile('examples/packet-socket.c'),
  };
  for (const [i, [name, prepare]] of Object.entries(EXAMPLES).entries()) {
    test(`the example ${name} counts what was sent, up to the last second`, async (t) => {
      const meter = startModule(t, await prepare(), { INTERFACE: 'eth0' });
      await meter.says(/"source":"module".*"msg":"metering"/);
      const talks = [
        new Talk({ client: there, server: here, port: 7001 + i, pause: 250 }),
        new Talk({ client: here, server: there, port: 7011 + i }),
      ];
      for (const talk of talks) await talk.run();
      await settle();
      const { rows } = await meter.finish();
      for (const talk of talks) await talk.check(rows, { interface: 'module', tcp_flags: null });
    });
  }

  test('the example packet-socket.c counts a packet on loopback once', async (t) => {
    const meter = startModule(t, await compile('examples/packet-socket.c'), { INTERFACE: 'lo' });
    await meter.says(/"source":"module".*"msg":"metering"/);
    await here.sh('printf weir >/dev/udp/127.0.0.1/5300');
    const { rows } = await meter.finish();
    assert.deepEqual(
      rows.filter((row) => row.server_port === 5300).map(({ packets, bytes }) => [packets, bytes]),
      [[1, 32]],
    );
  });

  test('a CommonJS module gives its last rows though it is signalled too, and its output goes to the log', async (t) => {
    const module = script(
      `let calls = 0;
      module.exports = {
        version: 1,
        open: () => console.log('pid', process.pid),
        collect(report) { calls++; report.flow(${JSON.stringify(ROW)}); },
        close: () => require('fs').writeFileSync('calls', String(calls)),
      };`,
      'cjs',
    );
    const meter = startModule(t, module);
    await meter.says(/"output":\["pid \d+"\]/);
    await meter.says(/"msg":"metering"/);
    process.kill(Number(/"pid (\d+)"/.exec(meter.stderr)[1]), 'SIGTERM');
    const { rows } = await meter.finish();
    const calls = Number(readFileSync(join(folder, 'calls'), 'utf8'));
    assert.ok(calls > 0);
    assert.equal(sum(rows, 'client_bytes'), calls * ROW.client_bytes);
  });

  test('a slow module is late, and loses nothing', async (t) => {
    const module = script(`export const version = 1;
      let calls = 0;
      export async function collect(report) {
        if (++calls === 1) await new Promise((resolve) => setTimeout(resolve, 1100));
        if (calls <= 2) report.flow(${JSON.stringify(ROW)});
      }`);
    const meter = startModule(t, module);
    await meter.says(/"reason":"module_late"/);
    const { rows } = await meter.finish();
    assert.deepEqual(rows.map(columnsOf), [ROW, ROW]);
  });

  test('a module in an endless loop, and what it has started, do not outlive a meter that is killed', async (t) => {
    const module = script(`import { spawn } from 'node:child_process';
      import { writeSync } from 'node:fs';
      writeSync(1, ['pids', process.pid, spawn('sleep', ['60']).pid].join(' '));
      for (;;);`);
    const meter = startModule(t, module);
    await meter.says(/pids \d+ \d+"/);
    const pids = /pids (\d+) (\d+)"/.exec(meter.stderr).slice(1).map(Number);
    t.after(() => pids.filter(isRunning).forEach((pid) => process.kill(pid, 'SIGKILL')));
    assert.ok(pids.every(isRunning));
    await meter.stop('SIGKILL');
    await eventually(() => !pids.some(isRunning));
  });
});
