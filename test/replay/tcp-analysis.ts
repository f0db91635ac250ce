// Two accounts of a capture's TCP: `weir replay`'s and tshark's.
import assert from 'node:assert/strict';
import { run } from '../support/process.js';
import { parseLines, weir } from '../support/weir.js';
import { REPLAY } from './traffic.js';

export async function rowsOfReplay(path, ...flags) {
  const { code, stdout, stderr } = await weir([...REPLAY, path, ...flags]);
  assert.equal(code, 0, stderr);
  return parseLines(stdout);
}

export async function segmentsByTshark(path) {
  const analyses = ['retransmission', 'out_of_order', 'initial_rtt'].map((name) => `analysis.${name}`);
  const fields = ['port', 'flags', ...analyses].flatMap((name) => ['-e', `tcp.${name}`]);
  const lines = await run(['tshark', '-n', '-r', path, '-Y', 'tcp', '-T', 'fields', ...fields]);
  return lines
    .split('\n')
    .filter(Boolean)
    .map((line) => line.split('\t'))
    .map(([ports, flags, retransmission, outOfOrder, rtt]) => ({
      ports: ports.split(',').map(Number),
      isReset: (Number(flags) & 4) !== 0,
      isRetransmission: Boolean(retransmission),
      isOutOfOrder: Boolean(outOfOrder),
      rttUs: rtt ? Math.round(rtt * 1e6) : undefined,
    }));
}
