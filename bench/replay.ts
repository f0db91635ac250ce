import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { jsonFile } from '../test/lab/agents.js';
import { run, scratchFolder } from '../test/support/process.js';
import { WEIR } from '../test/support/weir.js';
import { packetsIn } from './nfdump.js';
import { interleave, median, printRows, spread } from './rounds.js';
import { writeSyntheticCapture } from './synth-pcap.js';

const ROUNDS = 5;
const TARGET = 4;

async function timed(command) {
  const start = performance.now();
  const output = await run(command);
  return { seconds: (performance.now() - start) / 1000, output };
}

/** Wall time from start to exit, on a file that is in the page cache. True if the target is met. */
export async function replay() {
  const file = join(scratchFolder(), 'synthetic.pcap');
  const truth = writeSyntheticCapture(file);
  const weir =
    (...flags) =>
    async () => {
      const { seconds, output } = await timed([
        process.execPath,
        WEIR,
        'replay',
        file,
        '--no-store',
        '--output',
        'summary',
        ...flags,
      ]);
      const [bytes, packets] = /([\d,]+) bytes.* ([\d,]+) packets/
        .exec(output)
        .slice(1)
        .map((n) => Number(n.replaceAll(',', '')));
      assert.deepEqual({ bytes, packets }, { bytes: truth.bytes, packets: truth.packets });
      return seconds;
    };
  // With an inventory a summary needs every second's rows, as the store does.
  const node = {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name: 'node1', uid: '1' },
    spec: { podCIDR: '10.244.0.0/24' },
  };
  const seconds = await interleave(ROUNDS, {
    async nfpcapd() {
      const folder = scratchFolder();
      const result = await timed(['nfpcapd', '-r', file, '-w', folder]);
      assert.equal(await packetsIn(folder), truth.packets);
      rmSync(folder, { recursive: true });
      return result.seconds;
    },
    summary: weir(),
    rows: weir('--inventory', jsonFile(node)),
  });

  const speed = (name) => median(seconds.nfpcapd) / median(seconds[name]);
  const met = speed('summary') >= TARGET;
  printRows(`Replay of ${truth.packets} packets in ${truth.flows} flows, median of ${ROUNDS}`, [
    ['nfpcapd -r', spread(seconds.nfpcapd, 2, 's')],
    [
      'weir replay --no-store --output summary',
      spread(seconds.summary, 2, 's'),
      `${speed('summary').toFixed(1)} times as fast; the target of ${TARGET} is ${met ? 'met' : 'MISSED'}`,
    ],
    [
      "the same with --inventory: every second's rows",
      spread(seconds.rows, 2, 's'),
      `${speed('rows').toFixed(1)} times as fast`,
    ],
  ]);
  return met;
}
