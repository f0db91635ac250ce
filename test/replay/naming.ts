// The packets of look-ups and connections, from the IP header on.
import { cut, dns, sized, typeFor } from '../support/names.js';
import * as p from '../support/packets.js';

const resolverFor = (client) => (client.includes(':') ? 'fd00::53' : '10.0.0.53');
const SYN_ACK = p.Flags.syn | p.Flags.ack;

export const datagram = (from, fromPort, to, toPort, payload) =>
  p.ip({ from, to, protocol: 17 }, p.udp({ from: fromPort, to: toPort }, payload));

/** One TCP connection. `send` and `reply` give segments of `size` bytes. */
export function connection({ client, port, server, serverPort = 443, seq = 1000 }) {
  const next = [seq, 5000];
  function segment(side, flags, payload = []) {
    const [from, to] = side ? [server, client] : [client, server];
    const ports = side ? { from: serverPort, to: port } : { from: port, to: serverPort };
    const header = { ...ports, seq: next[side], ack: flags & p.Flags.ack ? next[1 - side] : 0, flags };
    next[side] = (next[side] + payload.length + Number(Boolean(flags & p.Flags.syn))) >>> 0;
    return p.ip({ from, to, protocol: 6 }, p.tcp(header, payload));
  }
  const segments =
    (side) =>
    (payload, size = 1400) =>
      cut(payload, size).map((part) => segment(side, p.Flags.ack, part));
  return {
    open: () => [segment(0, p.Flags.syn), segment(1, SYN_ACK), segment(0, p.Flags.ack)],
    send: segments(0),
    reply: segments(1),
  };
}

/** A query and its answer: over `udp`, in `fragments` of `size` bytes, or over `tcp` in such segments. */
export function lookUp({ client, port = 5300, over = 'udp', size = 64, address, ttl, ...message }) {
  const { answers = [{ address, ttl }], additional, ...question } = message;
  const server = resolverFor(client);
  const type = typeFor(address ?? client);
  const [query, answer] = [{}, { answers, additional }].map((rest) => dns({ type, ...question, ...rest }));
  if (over === 'tcp') {
    const tcp = connection({ client, port, server, serverPort: 53 });
    return [...tcp.open(), ...tcp.send(sized(2, query), size), ...tcp.reply(sized(2, answer), size)];
  }
  const ends = { from: server, to: client, protocol: 17, id: port };
  return [
    datagram(client, port, server, 53, query),
    ...(over === 'udp'
      ? [datagram(server, 53, client, port, answer)]
      : p.fragments(ends, p.udp({ from: 53, to: port }, answer), size)),
  ];
}

/** Takes `[second, packets]`, with seconds from 0. */
export function capture(steps, options) {
  const frames = steps.flatMap(([second, packets]) =>
    packets.map((packet) => ({ data: p.ethernet(packet), second: p.START + second })),
  );
  return p.pcap(frames, options);
}
