// Runs the C tests. For a longer fuzz: WEIR_FUZZ_SEED=2 WEIR_FUZZ_ROUNDS=50000 node --import tsx --test THIS_FILE
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { datagram, LINKS, PACKETS, PORTS, TUNNELS, V4, V6 } from '../replay/layers.js';
import { save } from '../replay/traffic.js';
import * as p from '../support/packets.js';
import { run, start } from '../support/process.js';

const HERE = fileURLToPath(new URL('.', import.meta.url));
const OUT = join(HERE, '../../build/test-native');

before(() => run(['make', '--silent', '-j2', '-C', HERE]));

async function runProgram(t, name, args = []) {
  const { code, stdout, stderr } = await start([join(OUT, name), ...args]).exited;
  for (const passed of stdout.split('\n').slice(0, -1)) t.diagnostic(passed.replaceAll('_', ' '));
  assert.equal(code, 0, stderr);
}

function fuzzSeeds() {
  const odd = [
    ...[V4, V6].flatMap((ends) =>
      p.fragments({ ...ends, protocol: 17, id: 1 }, p.udp(PORTS, p.filler(20)), 16),
    ),
    p.ipv4({ ...V4, protocol: 1, options: [1, 1, 1, 1] }, p.icmp({ type: 8 })),
    p.ipv6({ ...V6, protocol: 0, length: 0 }, p.extension(43, 8, p.extension(58, 16, p.icmp({ type: 128 })))),
    p.ipv4({ ...V4, protocol: 6, length: 0 }, p.tcp({ ...PORTS, flags: p.Flags.syn })),
  ];
  const tunnelled = Object.values(TUNNELS).flatMap((wrap) => [wrap(PACKETS[1]), wrap(datagram(V6))]);
  const nested = Array(30)
    .fill(TUNNELS['IP in IPv4'])
    .reduce((packet, wrap) => wrap(packet), datagram(V4));
  const cooked = p.pcap(
    [...odd, ...tunnelled, nested].map((ip) => p.sll({}, ip)),
    { link: p.Link.sll },
  );
  const sections = Object.values(LINKS).map(([link, wrap, packets = PACKETS], n) => {
    const ng = p.pcapng({ bigEndian: n % 2 === 1 });
    return p.bytes(
      ...[ng.section(), ng.interface({ link, name: 'eth0', resolution: 6, offset: 1 })],
      ng.packet(0, { data: wrap(packets[1]), direction: 'in' }),
      ...[ng.oldPacket(0, wrap(packets.at(-1))), ng.simplePacket(wrap(packets[2]))],
    );
  });
  const small = p.pcap(odd, { link: p.Link.raw, bigEndian: true, nano: true });
  return [
    cooked,
    small,
    p.bytes(small, small),
    gzipSync(small),
    p.bytes(...sections),
    ...sections.slice(0, 4),
  ].map((file) => save(file));
}

test('the flow table and the tick queue keep every count', (t) => runProgram(t, 'tables_test'));

test('the decoder gives hints, ping ports and fingerprints as sighting.h defines them', (t) =>
  runProgram(t, 'decoder_test'));

test('no damaged frame or file makes the decoder or a reader leave its bounds', (t) => {
  const { WEIR_FUZZ_SEED = 1, WEIR_FUZZ_ROUNDS = 500 } = process.env;
  return runProgram(t, 'fuzz', [WEIR_FUZZ_SEED, WEIR_FUZZ_ROUNDS, ...fuzzSeeds()]);
});
