// The contenders of the replay benchmarks. Each reads a file, and gives its seconds from start to exit and the
// packets that it counted. Weir's fail unless their totals are those of `truth`.
import assert from 'node:assert/strict';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jsonFile } from '../test/lab/agents.js';
import { freePort, run, scratchFolder, start } from '../test/support/process.js';
import { WEIR } from '../test/support/weir.js';
import { packetsIn } from './nfdump.js';
import { compile } from './programs.js';

/** Where this is set, Node reads those certificates before it runs any program. */
const env = { NODE_EXTRA_CA_CERTS: undefined };

/** `watch` is given the process's id. */
async function timed(command, watch?) {
  const began = performance.now();
  const running = start(command, { env });
  watch?.(running.pid);
  const { code, stdout, stderr } = await running.exited;
  const seconds = (performance.now() - began) / 1000;
  assert.equal(code, 0, `${command.join(' ')}: ${stderr}`);
  return { seconds, stdout, stderr };
}

const inFolder =
  (read) =>
  async (...args) => {
    const folder = scratchFolder();
    const result = await read(folder, ...args);
    rmSync(folder, { recursive: true });
    return result;
  };

async function weir({ file, truth }, flags, watch) {
  const { seconds, stdout } = await timed([process.execPath, WEIR, 'replay', file, ...flags], watch);
  const [bytes, packets] = /([\d,]+) bytes.* ([\d,]+) packets/
    .exec(stdout)
    .slice(1)
    .map((n) => Number(n.replaceAll(',', '')));
  assert.deepEqual({ bytes, packets }, { bytes: truth.bytes, packets: truth.packets });
  return { seconds, packets };
}

export const READERS = {
  libpcap: {
    label: 'a libpcap loop that only counts',
    async read({ file }) {
      const { seconds, stdout } = await timed([await compile('bench/programs/count-file.c', '-lpcap'), file]);
      return { seconds, packets: Number(stdout) };
    },
  },

  nfpcapd: {
    label: 'nfpcapd -r',
    read: inFolder(async (folder, { file }) => {
      const { seconds } = await timed(['nfpcapd', '-r', file, '-w', folder]);
      return { seconds, packets: await packetsIn(folder) };
    }),
  },

  softflowd: {
    label: 'softflowd -r',
    read: inFolder(async (folder, { file, truth }) => {
      // It exports to a port of ours on which nobody listens, so no collector takes CPU from it.
      const exports = ['-v', 9, '-n', `127.0.0.1:${await freePort()}`, '-m', 2 * truth.flows];
      const files = ['-p', join(folder, 'pid'), '-c', 'none'];
      const { seconds, stdout, stderr } = await timed([
        'softflowd',
        '-d',
        '-6',
        '-r',
        file,
        ...exports,
        ...files,
      ]);
      return { seconds, packets: Number(/Packets processed: (\d+)/.exec(stdout + stderr)[1]) };
    }),
  },

  pmacctd: {
    label: 'pmacctd -I',
    read: inFolder(async (folder, { file, truth }) => {
      const settings = {
        plugins: 'print',
        aggregate: 'src_host, dst_host, src_port, dst_port, proto',
        plugin_buffer_size: 1 << 16,
        plugin_pipe_size: 64 << 20,
        print_cache_entries: 2 * truth.flows + 1,
        print_output: 'csv',
        print_output_file: join(folder, 'flows.csv'),
        print_output_file_append: true,
      };
      const config = join(folder, 'pmacctd.conf');
      const lines = Object.entries(settings).map(([key, value]) => `${key}: ${value}\n`);
      writeFileSync(config, lines.join(''));
      const { seconds } = await timed(['pmacctd', '-f', config, '-I', file]);
      const tables = readdirSync(folder).flatMap((name) => (name.endsWith('.csv') ? join(folder, name) : []));
      const sum = '{ sum += $(NF - 1) } END { printf "%.0f", sum }';
      // It sleeps for two seconds before it reads a file.
      return {
        seconds: seconds - 2,
        packets: Number(await run(['awk', '-F,', sum, '/dev/null', ...tables])),
      };
    }),
  },

  summary: {
    label: 'weir replay --no-store --output summary',
    read: (capture, watch?) => weir(capture, ['--no-store', '--output', 'summary'], watch),
  },

  named: {
    label: 'weir replay --no-store --output summary --inventory',
    read(capture) {
      const node = {
        apiVersion: 'v1',
        kind: 'Node',
        metadata: { name: 'node1', uid: '1' },
        spec: { podCIDR: '10.244.0.0/24' },
      };
      return weir(capture, ['--no-store', '--output', 'summary', '--inventory', jsonFile(node)]);
    },
  },

  store: {
    label: 'weir replay, into a new embedded store',
    read: inFolder(async (folder, capture, watch) => {
      const result = await weir(capture, ['--data-dir', folder], watch);
      const sums = ['flows', 'flows_1m', 'flows_1h', 'interface_traffic'].map(
        (table) => `(SELECT (sum(bytes), sum(packets)) FROM ${table})`,
      );
      const sql = `SELECT (SELECT count() FROM flows), ${sums.join(', ')}`;
      const stored = await run([process.execPath, WEIR, 'query', '--data-dir', folder, sql]);
      const { rows, bytes, packets } = capture.truth;
      assert.deepEqual(stored.trim().split('\t'), [`${rows}`, ...sums.map(() => `(${bytes},${packets})`)]);
      return result;
    }),
  },
};
