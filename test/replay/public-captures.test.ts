// An extra: other projects' captures, with tshark's count of each, where they lie beside the checkout.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { byReplay, tally } from './traffic.js';

const CAPTURES = fileURLToPath(new URL('../../../shared/captures', import.meta.url));
const skip = !existsSync(CAPTURES) && '../shared/captures is absent';

describe('D1: under --raw a public capture matches its truth, flow by flow', { skip, concurrency: 2 }, () => {
  for (const name of readdirSync(CAPTURES).filter((name) => /\.pcap(ng)?$/.test(name))) {
    test(name, async () => {
      const { flows } = JSON.parse(readFileSync(join(CAPTURES, name.replace(/\w+$/, 'truth.json')), 'utf8'));
      const truth = flows.map(({ src, sport, dst, dport, proto, packets, bytes }) => ({
        ...{ from: src, fromPort: sport, to: dst, toPort: dport },
        ...{ second: 0, protocol: proto, packets, bytes },
      }));
      const { entries } = await byReplay(['--raw', join(CAPTURES, name)]);
      assert.deepEqual(tally(entries.map((entry) => ({ ...entry, second: 0 }))), tally(truth));
    });
  }
});
