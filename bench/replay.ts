import { join } from 'node:path';
import { scratchFolder } from '../test/support/process.js';
import { READERS } from './replay-readers.js';
import { interleave, median, printRows, spread } from './rounds.js';
import { type SyntheticOptions, writeSyntheticCapture } from './synth-pcap.js';

const ROUNDS = 7;
/** So many times nfpcapd's speed. */
const TARGETS = { summary: { must: 6, aim: 12 }, store: { must: 1, aim: 2 } };

export function syntheticCapture(options?: SyntheticOptions) {
  const file = join(scratchFolder(), 'synthetic.pcap');
  return { file, truth: writeSyntheticCapture(file, options) };
}

/** Wall time from start to exit, on a file that is in the page cache. True if the targets are met. */
export async function replay() {
  const capture = syntheticCapture();
  const { packets, flows, rows } = capture.truth;
  const { pmacctd, ...quick } = READERS;
  const runs = await interleave(
    ROUNDS,
    Object.fromEntries(Object.entries(quick).map(([name, { read }]) => [name, () => read(capture)])),
  );
  runs.pmacctd = [await pmacctd.read(capture)];

  const seconds = (name) => runs[name].map((run) => run.seconds);
  const speed = (name) => median(seconds('nfpcapd')) / median(seconds(name));
  const meets = (name) => speed(name) >= TARGETS[name].must;
  function notes(name) {
    const missing = packets - Math.min(...runs[name].map((run) => run.packets));
    const target = TARGETS[name];
    return [
      `${speed(name).toFixed(2)} times nfpcapd's speed`,
      runs[name].length === 1 && 'one round only',
      missing !== 0 && `it missed up to ${missing} packets`,
      target && `the target of ${target.must} is ${meets(name) ? 'met' : 'MISSED'}`,
      target && `the aim of ${target.aim} is ${speed(name) >= target.aim ? 'met' : 'not'}`,
    ].filter(Boolean);
  }
  printRows(
    `Replay of ${packets} packets in ${flows} flows, which make ${rows} rows; median of ${ROUNDS}`,
    Object.entries(READERS).map(([name, { label }]) => [
      label,
      spread(seconds(name), 2, 's'),
      notes(name).join('; '),
    ]),
  );
  return Object.keys(TARGETS).every(meets);
}
