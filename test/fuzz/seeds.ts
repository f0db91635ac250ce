// What the fuzz targets start from. As a program: seeds.ts TARGET FOLDER
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { datagram, LINKS, PACKETS, PORTS, TUNNELS, V4, V6 } from '../replay/layers.js';
import * as p from '../support/packets.js';
import { NAME_SEEDS } from './name-seeds.js';

const ODD = [
  ...[V4, V6].flatMap((ends) =>
    p.fragments({ ...ends, protocol: 17, id: 1 }, p.udp(PORTS, p.filler(20)), 16),
  ),
  p.ipv4({ ...V4, protocol: 1, options: [1, 1, 1, 1] }, p.icmp({ type: 8 })),
  p.ipv6({ ...V6, protocol: 0, length: 0 }, p.extension(43, 8, p.extension(58, 16, p.icmp({ type: 128 })))),
  p.ipv4({ ...V4, protocol: 6, length: 0 }, p.tcp({ ...PORTS, flags: p.Flags.syn })),
];
const TUNNELLED = Object.values(TUNNELS).flatMap((wrap) => [wrap(PACKETS[1]), wrap(datagram(V6))]);
const NESTED = Array(30)
  .fill(TUNNELS['IP in IPv4'])
  .reduce((packet, wrap) => wrap(packet), datagram(V4));

function frames() {
  const linked = Object.values(LINKS).flatMap(([link, wrap, packets = PACKETS]) =>
    [packets[1], packets.at(-2)].map((ip) => [link, wrap(ip)]),
  );
  const bare = [...PACKETS, ...ODD, ...TUNNELLED, NESTED].map((ip) => [p.Link.raw, ip]);
  return [...linked, ...bare].map(([link, frame], n) => p.bytes(p.u16(link), [n, 20 + n, 0, 0, 0], frame));
}

/** One packet on its way through a node: bridged, translated, routed, then in a tunnel. */
function appearances(fields, message) {
  const routed = p.ip({ ...fields, to: fields.from, ttl: 63 }, message);
  return [
    p.sll({ way: p.Way.otherHost }, p.ip(fields, message)),
    p.sll({}, p.ip(fields, message)),
    p.sll({}, p.ip({ ...fields, to: fields.from }, message)),
    ...[routed, TUNNELS.VXLAN(routed)].map((ip) => p.sll({ way: p.Way.outgoing, sender: 2 }, ip)),
  ].map((data, n) => ({ data, micros: 100 * n }));
}

function files() {
  const cooked = [V4, V6]
    .flatMap((ends) => [
      appearances({ ...ends, protocol: 6 }, p.tcp(PORTS)),
      appearances({ ...ends, protocol: 17, id: 1 }, p.udp(PORTS, p.filler(8))),
    ])
    .concat([ODD, TUNNELLED.slice(0, 6), [NESTED]].map((packets) => packets.map((ip) => p.sll({}, ip))))
    .map((records) => p.pcap(records, { link: p.Link.sll }));
  const sections = Object.values(LINKS).map(([link, wrap, packets = PACKETS], n) => {
    const ng = p.pcapng({ bigEndian: n % 2 === 1 });
    return p.bytes(
      ...[ng.section(), ng.interface({ link, name: 'eth0', resolution: 6, offset: 1 })],
      ng.interface({ link: n % 3 ? link : 105, name: 'eth0' }),
      ng.packet(0, { data: wrap(packets[1]), direction: 'in' }),
      ...[ng.oldPacket(1, wrap(packets.at(-1))), ng.simplePacket(wrap(packets[2]))],
    );
  });
  // More flows than the table holds, and more datagrams than are remembered, over seconds out of order.
  const crowd = Array.from({ length: 40 }, (_, n) => ({
    data: p.ipv4({ ...V4, protocol: 17, id: n, more: true }, p.udp({ from: n % 20, to: 53 })),
    second: p.START + (n % 7 ? n >> 4 : n),
  }));
  const small = p.pcap(ODD, { link: p.Link.raw, bigEndian: true, nano: true });
  return [
    ...[...cooked, ...sections, p.bytes(...sections.slice(0, 3)), p.pcap(crowd, { link: p.Link.raw })],
    p.pcap(
      [2, 16, 17, 17, 4].map((flags) =>
        p.ip({ ...V4, protocol: 6 }, p.tcp({ ...PORTS, flags, seq: flags === 2 ? 0 : 1 })),
      ),
      { link: p.Link.raw },
    ),
    ...[small, p.bytes(small, small), gzipSync(small), gzipSync(cooked[0], { level: 0 })],
    p.bytes(gzipSync(sections[0]), [0, 0], gzipSync(sections[1])),
  ];
}

/** Each is the flags, the sender, the distance from the next sequence number, and the payload. */
function connections() {
  const { syn, ack, fin, rst } = p.Flags;
  const opening = [
    [syn, 0, 0, 0],
    [syn | ack, 1, 0, 0],
    [ack, 0, 0, 0],
  ];
  return [
    [...opening, [ack, 0, 0, 50], [ack, 0, -50, 50], [ack | fin, 1, 0, 0], [ack | fin, 1, -1, 0]],
    [...opening, [ack, 1, 50, 50], [ack, 1, -100, 50], [rst, 0, 0, 0], [syn, 0, 9, 0], [syn, 0, -1, 0]],
  ].map((segments) =>
    p.bytes(
      ...segments.map(([flags, sender, skip, payload], n) => [flags, sender, ...p.u16(skip), payload, n, 4]),
    ),
  );
}

export const SEEDS = { decoder: frames, file: files, tcp: connections, ...NAME_SEEDS };

/** Gives the paths. */
export function writeSeeds(target, folder) {
  mkdirSync(folder, { recursive: true });
  return SEEDS[target]().map((seed, n) => {
    const path = join(folder, `seed-${n}`);
    writeFileSync(path, seed);
    return path;
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeSeeds(process.argv[2], process.argv[3]);
