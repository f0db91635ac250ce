// The two ends of guest.js's traffic. Run as a program, this is the client.
import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';

export const SERVERS = ['192.0.2.1', '2001:db8::1'];
export const PORTS = { dns: 53, plain: 80, hello: 443, refused: 81, dropped: 82 };
/** The type and the data of the record for each of SERVERS. */
const RECORDS = { 1: '0004c0000201', 28: `001020010db8${'1'.padStart(24, '0')}` };

function answerTo(query) {
  const type = query.subarray(-4);
  const header = Buffer.from('81800001000100000000', 'hex');
  const rest = Buffer.from(`0000003c${RECORDS[type.readUInt16BE()]}`, 'hex');
  return Buffer.concat([query.subarray(0, 2), header, query.subarray(12), Buffer.of(0xc0, 12), type, rest]);
}

export async function serve() {
  const udp = createSocket('udp6').on('message', (query, from) => {
    // c-ares may add an EDNS record to its question.
    udp.send(answerTo(query.subarray(0, query.indexOf(0, 12) + 5)), from.port, from.address);
  });
  const tcp = (port) => createServer((socket) => socket.resume().write(Buffer.alloc(20_000))).listen(port);
  await Promise.all(
    [udp.bind(PORTS.dns), tcp(PORTS.plain), tcp(PORTS.hello)].map((one) => once(one, 'listening')),
  );
}

const helloOf = (servername) =>
  new Promise((write) => connectTls({ socket: new Duplex({ read() {}, write }), servername }));

async function say(host, port, pieces) {
  const socket = connect({ host, port, noDelay: true }).resume();
  await once(socket, 'connect');
  for (const piece of pieces) await new Promise((resolve) => socket.write(piece, resolve));
  await once(socket.end(), 'close');
}

async function visit(host) {
  const resolver = new Resolver({ timeout: 30_000 });
  resolver.setServers([host]);
  await resolver.resolve('dns.example', host.includes(':') ? 'AAAA' : 'A');
  await say(host, PORTS.plain, [Buffer.alloc(5000)]);
  // With the name in the second segment, which only an eBPF filter picks.
  const hello = await helloOf('tls.example');
  await say(host, PORTS.hello, [hello.subarray(0, 40), hello.subarray(40)]);
  await once(connect(PORTS.refused, host), 'error');
  await once(connect(PORTS.dropped, host), 'error');
}

if (process.argv[1] === import.meta.filename) {
  await Promise.all(SERVERS.map(visit));
  // Until Weir has given up on the last attempt.
  await sleep(5000);
}
