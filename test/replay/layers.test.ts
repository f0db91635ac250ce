import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as p from '../support/packets.js';
import { datagram, isV6, LINKS, NODES, outer, PACKETS, PORTS, TUNNELS, V4, V6 } from './layers.js';
import { byReplay, bySource, byTshark, save, tally, totalOf } from './traffic.js';

const { Ether, Link, START } = p;

const asSent = (ends, rest) => ({
  second: START,
  protocol: 17,
  ...ends,
  fromPort: 40000,
  toPort: 9999,
  ...rest,
});

/** One file, so that tshark starts once. Each case has a second to itself. */
function fileOf(cases) {
  const ng = p.pcapng();
  const links = [...new Set(cases.map(([link]) => link))];
  const blocks = cases.flatMap(([link, wrap, packets = PACKETS], n) =>
    packets.map((ip) => ng.packet(links.indexOf(link), { data: wrap(ip), second: START + n })),
  );
  return save(p.bytes(ng.section(), ...links.map((link) => ng.interface({ link })), ...blocks));
}

const during = (n, traffic) =>
  Object.fromEntries(Object.entries(traffic).filter(([key]) => key.startsWith(`${START + n} `)));

test('every link type is counted as tshark counts it', async (t) => {
  const path = fileOf(Object.values(LINKS));
  const [truth, { traffic }] = await Promise.all([byTshark(path), byReplay(['--raw', path])]);
  for (const [n, [name, [, , packets = PACKETS]]] of Object.entries(LINKS).entries()) {
    await t.test(name, () => {
      assert.equal(totalOf(during(n, truth))[0], packets.length);
      assert.deepEqual(during(n, traffic), during(n, truth));
    });
  }
});

test('a tunnel counts as its inner packets, and under --raw as its outer ones', async (t) => {
  const path = fileOf(Object.values(TUNNELS).map((wrap) => [Link.ethernet, (ip) => p.ethernet(wrap(ip))]));
  const [innermost, outermost] = await Promise.all([byTshark(path, { innermost: true }), byTshark(path)]);
  const [opened, raw] = await Promise.all([byReplay([path]), byReplay(['--raw', path])]);
  for (const [n, name] of Object.keys(TUNNELS).entries()) {
    await t.test(name, () => {
      assert.deepEqual(totalOf(during(n, innermost)), [PACKETS.length, p.bytes(...PACKETS).length]);
      assert.deepEqual(during(n, opened.traffic), during(n, innermost));
      assert.deepEqual(during(n, raw.traffic), during(n, outermost));
    });
  }
});

const read = (packets, options) => bySource(save(p.pcap(packets, { link: Link.raw, ...options })), options);

test('a sighting names the outermost tunnel and all that it added', async () => {
  for (const wrap of Object.values(TUNNELS)) {
    const packet = wrap(PACKETS[0]);
    const { sightings } = await read([packet]);
    assert.deepEqual(sightings[0].tunnel, [packet[isV6(packet) ? 6 : 9], packet.length - PACKETS[0].length]);
  }
});

test('a tunnel that cannot be opened counts as its outer packets', async () => {
  const overlong = p.ipv4({ ...V4, protocol: 17, length: 60000 }, p.udp(PORTS));
  const cases = {
    ARP: [outer(17, p.vxlan(p.ethernet(p.arp(), Ether.arp)))],
    'no VXLAN flag': [
      outer(17, p.udp({ from: 1, to: 4789 }, p.bytes(Buffer.alloc(8), p.ethernet(PACKETS[0])))),
    ],
    'an inner length beyond the outer': [TUNNELS.VXLAN(overlong)],
    'an invalid inner header': [outer(4, p.filler(40))],
    fragments: p.fragments({ ...NODES, protocol: 17, id: 5 }, p.vxlan(p.ethernet(datagram(V4, 900))), 400),
  };
  for (const [name, packets] of Object.entries(cases)) {
    const { sightings } = await read(packets);
    const seen = sightings.map(({ far, tunnel }) => [far.address, far.packets, far.bytes, tunnel]);
    assert.deepEqual(seen, [[NODES.from, packets.length, p.bytes(...packets).length, [0, 0]]], name);
  }
});

test('ports are found behind IPv4 options and IPv6 extension headers', async () => {
  const message = p.udp(PORTS, p.filler(12));
  const chain = p.extension(60, 8, p.extension(43, 16, p.extension(17, 24, message)));
  const { traffic } = await read([
    p.ipv4({ ...V4, protocol: 17, options: Buffer.alloc(40, 1) }, message),
    p.ipv6({ ...V6, protocol: 0 }, chain),
  ]);
  assert.deepEqual(traffic, tally([asSent(V4, { bytes: 80 }), asSent(V6, { bytes: 108 })]));
});

test('A13: interleaved fragments go under their own datagrams’ ports', async () => {
  for (const ends of [V4, V6]) {
    const [one, two] = [1, 2].map((id) =>
      p.fragments({ ...ends, protocol: 17, id }, p.udp({ from: id, to: 9999 }, p.filler(2500)), 1000),
    );
    const { traffic } = await read([one[0], two[0], two[2], one[1], one[2], two[1]]);
    const sums = { packets: 3, bytes: p.bytes(...one).length };
    assert.deepEqual(traffic, tally([1, 2].map((fromPort) => asSent(ends, { fromPort, ...sums }))));
  }
});

test('a fragment before its first, or long after it, is counted with no ports', async () => {
  const [first, later] = p.fragments({ ...V4, protocol: 17, id: 1 }, p.udp(PORTS, p.filler(192)), 104);
  const { traffic } = await read([later, first, { data: later, second: START + 600 }]);
  const portless = { ...V4, protocol: 17, bytes: 116 };
  const expected = [
    asSent(V4, { bytes: 124 }),
    ...[START, START + 600].map((second) => ({ ...portless, second })),
  ];
  assert.deepEqual(traffic, tally(expected));
});

test('an IP length of 0, as offload and BIG TCP leave it, means the rest of the frame', async () => {
  const segment = p.tcp(PORTS, p.filler(99_980));
  const frames = [V4, V6].map((ends) => p.ethernet(p.ip({ ...ends, protocol: 6, length: 0 }, segment)));
  const { traffic } = await read(frames, { link: Link.ethernet, snapLength: 96 });
  const expected = [asSent(V4, { protocol: 6, bytes: 100_020 }), asSent(V6, { protocol: 6, bytes: 100_040 })];
  assert.deepEqual(traffic, tally(expected));
});

test('a snap length that cuts off the ports loses no bytes', async () => {
  const { traffic } = await read([datagram(V4, 972)], { snapLength: 22 });
  assert.deepEqual(traffic, tally([{ second: START, protocol: 17, ...V4, bytes: 1000 }]));
});

test('a broken IP header is the loss `malformed`, and a frame that is not IP is none', async () => {
  const good = datagram(V4);
  const broken = [
    p.ethernet(good.subarray(0, 19)),
    p.ethernet(datagram(V6).subarray(0, 39)),
    p.ethernet(p.bytes([0x44], good.subarray(1))),
    p.ethernet(good, Ether.ipv6),
    p.ethernet(p.ipv4({ ...V4, protocol: 17, length: 19 }, p.udp(PORTS))),
  ];
  for (const rest of [[], [p.ethernet(good)]]) {
    const frames = [...broken, p.ethernet(p.arp(), Ether.arp), p.filler(5), ...rest];
    const { batches, traffic } = await read(frames, { link: Link.ethernet });
    const loss = { reason: 'malformed', count: 5, packets: 5, bytes: 0 };
    assert.deepEqual(
      batches.map(({ time, losses }) => [time, losses]),
      [[START, [loss]]],
    );
    assert.equal(totalOf(traffic)[0], rest.length);
  }
});
