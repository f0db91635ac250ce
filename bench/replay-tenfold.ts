import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { READERS } from './replay-readers.js';
import { syntheticCapture } from './replay.js';
import { interleave, median, printRows, spread } from './rounds.js';

const ROUNDS = 3;
const FACTOR = 10;
/** In MB, as docs/capture-files.md gives them: the command's own process, and the store's engine. */
const BOUNDS = { own: 1000, engine: 1000 };
const LOOK_MS = 100;

/** Nothing, once the process has ended. */
function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

const peakOf = (pid) => (Number(/VmHWM:\s+(\d+)/.exec(procFile(pid, 'status'))?.[1] ?? 0) * 1024) / 1e6;

/** Adds the peaks of resident memory, as they were at the last look. */
async function measure(name, capture) {
  const peaks = { own: 0, engine: 0 };
  let timer;
  const watch = (pid) => {
    timer = setInterval(() => {
      peaks.own = Math.max(peaks.own, peakOf(pid));
      const children = procFile(pid, `task/${pid}/children`).match(/\d+/g) ?? [];
      peaks.engine = Math.max(peaks.engine, ...children.map(peakOf));
    }, LOOK_MS);
  };
  const { seconds } = await READERS[name].read(capture, watch).finally(() => clearInterval(timer));
  return { seconds, ...peaks };
}

/** Ten times the flows and packets in the same minute. True if time grows no faster, and memory stays bounded. */
export async function replayTenfold() {
  const [small, large] = [1, FACTOR].map((factor) =>
    syntheticCapture({ packets: factor * 5_000_000, flows: factor * 100_000 }),
  );
  const rows = [];
  let met = true;
  for (const name of ['summary', 'store']) {
    const runs = await interleave(ROUNDS, {
      small: () => measure(name, small),
      large: () => measure(name, large),
    });
    const all = (size, field) => runs[size].map((run) => run[field]);
    const peak = (size, part) => Math.max(...all(size, part));
    const parts = name === 'store' ? ['own', 'engine'] : ['own'];
    for (const part of parts) assert.ok(peak('large', part) > 0, `no memory was seen of: ${part}`);
    const memory = (size) => `peak ${parts.map((part) => peak(size, part).toFixed(0)).join(' + ')} MB`;
    const growth = median(all('large', 'seconds')) / median(all('small', 'seconds'));
    const bounded = parts.every((part) => peak('large', part) <= BOUNDS[part]);
    met &&= growth <= FACTOR && bounded;
    rows.push(
      [READERS[name].label, spread(all('small', 'seconds'), 2, 's'), memory('small')],
      [
        '  at ten times',
        spread(all('large', 'seconds'), 2, 's'),
        `${memory('large')}, ${bounded ? 'within' : 'OVER'} ${parts.map((part) => BOUNDS[part]).join(' + ')}; ` +
          `${growth.toFixed(1)} times as long${growth <= FACTOR ? '' : ', which is TOO LONG'}`,
      ],
    );
  }
  const { packets, flows, rows: stored } = large.truth;
  printRows(
    `Replay of ${packets} packets in ${flows} flows, which make ${stored} rows; median of ${ROUNDS}`,
    rows,
  );
  return met;
}
