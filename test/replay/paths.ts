// The ways of a packet through a node, as `tcpdump -i any` shows them in the SLL format.
import * as p from '../support/packets.js';
import { bySource, save, totalOf } from './traffic.js';

const { host, otherHost, outgoing } = p.Way;

export const FAMILIES = {
  IPv4: {
    pod: '10.1.0.2',
    peer: '10.1.0.3',
    gateway: '10.1.0.1',
    service: '10.96.0.1',
    node: '192.168.0.1',
    outside: '192.0.2.1',
  },
  IPv6: {
    pod: 'fd01::2',
    peer: 'fd01::3',
    gateway: 'fd01::1',
    service: 'fd96::1',
    node: 'fd99::1',
    outside: '2001:db8::1',
  },
};

/** The appearances of one packet: its way, the link address that sent it, and what has changed in it. */
export const pathsIn = ({ pod, peer, gateway, service, node, outside }) => ({
  bridged: [
    [otherHost, 2],
    [outgoing, 2],
  ],
  routed: [
    [host, 2],
    [outgoing, 1, { ttl: 63 }],
  ],
  'out through VXLAN': [
    [otherHost, 2],
    [host, 2],
    [outgoing, 5, { ttl: 63 }],
    [outgoing, 6, { ttl: 63, tunnel: true }],
  ],
  'in through VXLAN': [
    [host, 7, { tunnel: true }],
    [host, 8],
    [outgoing, 1, { ttl: 63 }],
    [outgoing, 1, { ttl: 63 }],
  ],
  'to a Service on the same bridge': [
    [otherHost, 2, { to: service, toPort: 80 }],
    [outgoing, 2, { to: peer }],
  ],
  'the same with masquerade': [
    [host, 2, { to: service }],
    [outgoing, 2, { from: gateway, fromPort: 1111 }],
  ],
  'the answer to that': [
    [host, 2, { to: gateway, toPort: 1111 }],
    [outgoing, 1],
    [outgoing, 2, { from: service, fromPort: 80 }],
  ],
  'to a Service, from the port that lends the bridge its address': [
    [host, 2, { to: service }],
    [host, 2],
    [outgoing, 6, { ttl: 63 }],
  ],
  hairpin: [
    [otherHost, 2, { to: service, toPort: 80 }],
    [outgoing, 1, { from: gateway, fromPort: 1111, to: pod }],
  ],
  'NodePort with SNAT': [
    [host, 9, { from: outside, to: node, toPort: 30080 }],
    [outgoing, 6, { from: node, fromPort: 1111, ttl: 63 }],
  ],
  masquerade: [
    [otherHost, 2, { to: outside }],
    [host, 2, { to: outside }],
    [outgoing, 6, { from: node, to: outside, ttl: 63 }],
  ],
});

export function frameOf([way, sender, { tunnel, ...changes } = {}], packet) {
  const { fromPort = 40000, toPort = 8080, seq, ...fields } = { ...packet, ...changes };
  const message = (fields.protocol === 6 ? p.tcp : p.udp)({ from: fromPort, to: toPort, seq }, p.filler(30));
  const ip = p.ip(fields, message);
  const ends = { from: '192.168.0.1', to: '192.168.0.2', protocol: 17 };
  return p.sll({ way, sender }, tunnel ? p.ipv4(ends, p.vxlan(p.ethernet(ip))) : ip);
}

/** `spacing` is the microseconds before each frame, or gives them for a frame's index. */
export async function count(frames, { raw, spacing = 5 } = {}) {
  let time = 0;
  const timed = frames.map((data, n) => {
    time += typeof spacing === 'number' ? spacing : spacing(n);
    return { data, second: p.START + Math.floor(time / 1e6), micros: time % 1e6 };
  });
  return totalOf((await bySource(save(p.pcap(timed, { link: p.Link.sll })), { raw })).traffic);
}
