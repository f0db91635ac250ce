// The contenders of the live benchmarks. Each takes a node and an interface, and gives its processes' ids and a
// `finish` that stops it and tells what it counted.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort, run, scratchFolder } from '../test/support/process.js';
import { packetsIn } from './nfdump.js';
import { compile } from './programs.js';

/** For a peer that says nothing when it is ready. */
const START_MS = 1500;

export const weir = (source, fields) => async (node, name) => {
  const { pid, collector, database, finish } = await node.agent(source, [name], fields);
  return { pids: [pid, collector.pid], database, finish };
};

export const switched = (on) => ({ names: { dns: on, tls: on }, health: { tcp: on, drops: on } });
/** The cost with names and health on, as a multiple of that with both off. */
export const EXTRAS_TARGET = 1.25;

export const METERS = {
  none: { label: 'no meter', start: async () => ({ pids: [], finish: async () => ({}) }) },

  tc: {
    label: 'an empty tc program',
    async start(node, name) {
      const loader = await compile('test/lab/attach-tcx.c', '-lbpf');
      const attached = node.start([loader, await compile('bench/programs/empty.bpf.c'), name]);
      await attached.says(/attached/);
      return { pids: [], finish: async () => ({}) };
    },
  },

  libpcap: {
    label: 'a libpcap loop that only counts',
    async start(node, name) {
      const loop = node.start([await compile('bench/programs/count-live.c', '-lpcap'), name]);
      await loop.says(/counting/);
      return { pids: [loop.pid], finish: async () => ({ packets: Number((await loop.stop()).stdout) }) };
    },
  },

  nfpcapd: {
    label: 'nfpcapd',
    async start(node, name) {
      const folder = scratchFolder();
      const nfpcapd = node.start(['nfpcapd', '-i', name, '-w', folder]);
      await sleep(START_MS);
      const finish = async () => (await nfpcapd.stop(), { packets: await packetsIn(folder) });
      return { pids: [nfpcapd.pid], finish };
    },
  },

  softflowd: {
    label: 'softflowd',
    async start(node, name, flows) {
      const [folder, port] = [scratchFolder(), await freePort()];
      node.servers.push(node.start(['nfcapd', '-b', '127.0.0.1', '-p', port, '-w', folder]).pid);
      const files = ['-p', join(folder, 'pid'), '-c', join(folder, 'control')];
      const room = ['-m', 2 * flows, '-B', 16 << 20];
      const softflowd = node.start([
        'softflowd',
        '-d',
        '-i',
        name,
        '-v',
        9,
        '-n',
        `127.0.0.1:${port}`,
        ...files,
        ...room,
      ]);
      await sleep(START_MS);
      async function finish() {
        const statistics = await run(['softflowctl', '-c', join(folder, 'control'), 'statistics']);
        return { packets: Number(/Packets processed: (\d+)/.exec(statistics)[1]) };
      }
      return { pids: [softflowd.pid], finish };
    },
  },

  pmacctd: {
    label: 'pmacctd',
    async start(node, name, flows) {
      const [folder, config] = [scratchFolder(), join(scratchFolder(), 'pmacctd.conf')];
      const settings = {
        pcap_interface: name,
        plugins: 'print',
        aggregate: 'src_host, dst_host, src_port, dst_port, proto',
        plugin_buffer_size: 1 << 16,
        plugin_pipe_size: 64 << 20,
        print_cache_entries: 2 * flows + 1,
        print_output: 'csv',
        print_output_file: join(folder, 'flows.csv'),
        print_output_file_append: true,
      };
      writeFileSync(
        config,
        Object.entries(settings)
          .map(([key, value]) => `${key}: ${value}\n`)
          .join(''),
      );
      const pmacctd = node.start(['pmacctd', '-f', config]);
      await sleep(START_MS);
      const plugins = readFileSync(`/proc/${pmacctd.pid}/task/${pmacctd.pid}/children`, 'utf8')
        .trim()
        .split(' ');
      async function finish() {
        await pmacctd.stop('SIGINT');
        const files = readdirSync(folder).map((file) => join(folder, file));
        const sum = '{ sum += $(NF - 1) } END { printf "%.0f", sum }';
        return { packets: Number(await run(['awk', '-F,', sum, '/dev/null', ...files])) };
      }
      return { pids: [pmacctd.pid, ...plugins.map(Number)], finish };
    },
  },

  ebpf: { label: 'weir agent, ebpf', start: weir('ebpf') },
  bare: { label: 'the same, names and health off', start: weir('ebpf', switched(false)) },
  pcap: { label: 'weir agent, pcap', start: weir('pcap') },
};
