// What `tcpdump -i any` shows in the SLL format, which does not name the interface.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import * as p from '../support/packets.js';
import { run } from '../support/process.js';
import { count, FAMILIES, frameOf, pathsIn } from './paths.js';
import { byReplay, folder, totalOf } from './traffic.js';

const { host, outgoing } = p.Way;

for (const [family, addresses] of Object.entries(FAMILIES)) {
  const header = family === 'IPv4' ? 20 : 40;
  for (const [name, path] of Object.entries(pathsIn(addresses))) {
    test(`A14: each packet once: ${name}, ${family}`, async () => {
      for (const protocol of [6, 17]) {
        // Over IPv6 the UDP packets are alike in every byte.
        const packets = [1, 2, 3].map((n) => ({
          from: addresses.pod,
          to: addresses.peer,
          protocol,
          seq: n,
          id: header === 20 ? n : 7,
        }));
        const inTurn = packets.flatMap((packet) => path.map((step) => frameOf(step, packet)));
        const queued = path.flatMap((step) => packets.map((packet) => frameOf(step, packet)));
        const sent = [3, 3 * (header + (protocol === 6 ? 50 : 38))];
        assert.deepEqual(await count(inTurn), sent);
        assert.deepEqual(await count(queued), sent);
        assert.equal((await count(inTurn, { raw: true }))[0], inTurn.length);
      }
    });
  }
}

const ENDS = { from: '10.1.0.2', to: '10.1.0.3' };

test('a packet of the host is counted once although a bridge and its port show it alike', async () => {
  for (const packet of [
    { protocol: 17, id: 9 },
    { protocol: 6, seq: 9 },
  ]) {
    const frame = frameOf([outgoing, 1], { ...ENDS, ...packet });
    assert.equal((await count([frame, frame]))[0], 1);
  }
});

test('packets that only look alike are all counted', async () => {
  const udp = { ...ENDS, protocol: 17 };
  const retransmitted = [
    [host, 2],
    [outgoing, 1, { ttl: 63 }],
  ].map((step) => frameOf(step, { ...ENDS, protocol: 6 }));
  const echo = { from: ENDS.to, to: ENDS.from, fromPort: 8080, toPort: 40000 };
  const cases = {
    'a retransmission': [[...retransmitted, ...retransmitted], { spacing: 50_000 }],
    'the same datagram twice': [[frameOf([host, 2], udp), frameOf([host, 2], udp)]],
    'the same datagram from two senders': [
      [frameOf([host, 2], udp), frameOf([host, 3, { from: '10.1.0.4' }], udp)],
    ],
    'the same datagram to two receivers': [
      [frameOf([host, 2], udp), frameOf([host, 2, { to: '10.1.0.4' }], udp)],
    ],
    'an echo': [[frameOf([host, 2], udp), frameOf([outgoing, 1, echo], udp)]],
    'an echo to another client': [
      [
        [host, 2],
        [outgoing, 1, { ...echo, to: '10.1.0.4' }],
      ].map((step) => frameOf(step, { ...udp, id: 5 })),
    ],
    'two seconds apart': [retransmitted, { spacing: 2e6 }],
  };
  for (const [name, [frames, options]] of Object.entries(cases))
    assert.equal((await count(frames, options))[0], 2, name);
});

test('A14: tcpdump on a real bridge, NAT and VXLAN: the totals are those of the senders', async () => {
  const script = fileURLToPath(new URL('capture-any.sh', import.meta.url));
  const isolated = ['unshare', '--net', '--mount', '--pid', '--fork', '--kill-child', 'timeout', 120];
  const counters = await run([...isolated, script, folder, process.execPath]);
  const sent = totalOf(
    [...counters.matchAll(/packets (\d+) bytes (\d+)/g)].map((match) => match.slice(1).map(Number)),
  );
  const conversations = async (type, ...flags) => {
    const { traffic } = await byReplay([...flags, join(folder, `${type}.pcap`)]);
    return totalOf(
      Object.entries(traffic).flatMap(([key, sums]) => (/^\d+ (6|17) .*(?<! 8472)$/.test(key) ? [sums] : [])),
    );
  };
  assert.deepEqual(await conversations('LINUX_SLL'), sent);
  assert.deepEqual(await conversations('LINUX_SLL2'), sent);
  const repeated = await conversations('LINUX_SLL', '--raw');
  assert.ok(repeated[0] > 2 * sent[0]);
  assert.deepEqual(await conversations('LINUX_SLL2', '--raw'), repeated);
});
