// Every link type and tunnel, as a function that wraps an IP packet.
import * as p from '../support/packets.js';

const { Ether, Link } = p;
export const V4 = { from: '10.0.0.1', to: '10.0.0.2' };
export const V6 = { from: 'fd00::1', to: 'fd00::2' };
export const NODES = { from: '192.168.0.1', to: '192.168.0.2' };
const NODES6 = { from: 'fd99::1', to: 'fd99::2' };
export const PORTS = { from: 40000, to: 9999 };

export const datagram = (ends, size = 10) => p.ip({ ...ends, protocol: 17 }, p.udp(PORTS, p.filler(size)));

export const PACKETS = [V4, V6].flatMap(({ from, to }) => [
  p.ip({ from, to, protocol: 6 }, p.tcp(PORTS, p.filler(100))),
  p.ip({ from: to, to: from, protocol: 6 }, p.tcp({ from: PORTS.to, to: PORTS.from })),
  datagram({ from, to }, 1),
  p.ip({ from, to, protocol: 132 }, p.sctp(PORTS)),
]);

export const isV6 = (packet) => packet[0] >> 4 === 6;
const family = (v6) => (packet) => p.u32(isV6(packet) ? v6 : 2);

export const LINKS = {
  Ethernet: [Link.ethernet, (ip) => p.ethernet(ip)],
  'padded Ethernet': [Link.ethernet, (ip) => p.bytes(p.ethernet(ip), Buffer.alloc(20))],
  VLAN: [Link.ethernet, (ip) => p.ethernet(p.vlan(ip), 0x8100)],
  'three VLAN tags': [Link.ethernet, (ip) => p.ethernet(p.vlan(p.vlan(p.vlan(ip), 0x8100), 0x9100), 0x88a8)],
  'LLC/SNAP': [Link.ethernet, (ip) => p.ethernet(p.snap(ip), ip.length + 8)],
  MPLS: [Link.ethernet, (ip) => p.ethernet(p.mpls([100, 200, 300], ip), Ether.mpls)],
  'MPLS pseudowire': [
    Link.ethernet,
    (ip) => p.ethernet(p.mpls([100], p.bytes(p.u32(0), p.ethernet(ip))), Ether.mpls),
  ],
  'PPPoE in a VLAN': [Link.ethernet, (ip) => p.ethernet(p.vlan(p.pppoe(ip), Ether.pppoe), 0x8100)],
  SLL: [Link.sll, (ip) => p.sll({}, ip)],
  'SLL with a VLAN tag': [Link.sll, (ip) => p.sll({}, p.vlan(ip), 0x8100)],
  'SLL with LLC': [Link.sll, (ip) => p.sll({}, p.snap(ip), 4)],
  SLL2: [Link.sll2, (ip) => p.sll2({ way: p.Way.outgoing }, ip)],
  'raw IP': [Link.raw, (ip) => ip],
  'raw IPv4': [Link.ipv4, (ip) => ip, PACKETS.filter((ip) => !isV6(ip))],
  'raw IPv6': [Link.ipv6, (ip) => ip, PACKETS.filter(isV6)],
  'macOS loopback': [Link.null, (ip) => p.bytes(family(30)(ip).reverse(), ip)],
  'big-endian FreeBSD loopback': [Link.null, (ip) => p.bytes(family(28)(ip), ip)],
  'OpenBSD loopback': [Link.loop, (ip) => p.bytes(family(24)(ip), ip)],
};

export const outer = (protocol, payload, ends = NODES) => p.ip({ ...ends, protocol }, payload);
const ipInIp = (ip, ends) => outer(isV6(ip) ? 41 : 4, ip, ends);

export const TUNNELS = {
  VXLAN: (ip) => outer(17, p.vxlan(p.ethernet(ip))),
  'VXLAN on 8472, over IPv6': (ip) => outer(17, p.vxlan(p.ethernet(ip), 8472), NODES6),
  'VXLAN with a VLAN inside': (ip) => outer(17, p.vxlan(p.ethernet(p.vlan(ip), 0x8100))),
  'Geneve with options': (ip) => outer(17, p.geneve(p.ethernet(ip), { options: [1, 2, 3, 1, 0, 0, 0, 0] })),
  'Geneve with no Ethernet': (ip) => outer(17, p.geneve(ip, { type: p.etherTypeOf(ip) })),
  'IP in IPv4': (ip) => ipInIp(ip),
  'IP in IPv6': (ip) => ipInIp(ip, NODES6),
  GRE: (ip) => outer(47, p.gre(ip)),
  'GRE with every field': (ip) => outer(47, p.gre(ip, { checksum: true, key: true, sequence: true })),
  'Ethernet in GRE': (ip) => outer(47, p.gre(p.ethernet(ip), { type: Ether.bridged, key: true })),
  'IP-in-IP in VXLAN': (ip) => outer(17, p.vxlan(p.ethernet(ipInIp(ip, NODES6)))),
};
