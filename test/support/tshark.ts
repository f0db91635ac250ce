import { run } from './process.js';

/** The packets of a file as tshark reads them, each with the first value of these fields. It fails on a broken file. */
export async function fieldsIn(file, fields) {
  const wanted = Object.values(fields).flatMap((field) => ['-e', field]);
  const text = await run(['tshark', '-nr', file, '-T', 'fields', '-E', 'occurrence=f', ...wanted]);
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => Object.fromEntries(line.split('\t').map((value, i) => [Object.keys(fields)[i], value])));
}

/** Those of a capture that Weir made. `bytes` is from the IP header on, as nftables counts. */
export async function packetsIn(file) {
  const packets = await fieldsIn(file, {
    place: 'frame.interface_name',
    time: 'frame.time_epoch',
    length: 'frame.len',
    captured: 'frame.cap_len',
    ...{
      from4: 'ip.src',
      to4: 'ip.dst',
      bytes4: 'ip.len',
      from6: 'ipv6.src',
      to6: 'ipv6.dst',
      bytes6: 'ipv6.plen',
    },
    ...{ tcp: 'tcp.srcport', udp: 'udp.srcport' },
  });
  return packets.map((packet) => ({
    place: packet.place,
    time: Number(packet.time),
    length: Number(packet.length),
    captured: Number(packet.captured),
    family: packet.from4 ? 4 : 6,
    from: packet.from4 || packet.from6,
    to: packet.to4 || packet.to6,
    bytes: packet.from4 ? Number(packet.bytes4) : Number(packet.bytes6) + 40,
    transport: packet.tcp ? 'tcp' : packet.udp && 'udp',
    fromPort: Number(packet.tcp || packet.udp),
  }));
}
