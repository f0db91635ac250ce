// Two readers of IPFIX that owe nothing to Weir: nfcapd, and tshark.
import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { ethernet, ipv4, pcap, udp } from './packets.js';
import { freePort, run, scratchFolder, start } from './process.js';
import { eventually } from './wait.js';

/** Starts nfcapd on loopback. `finish()` stops it, and gives its `records`, and its count of sequence `gaps`. */
export async function startNfcapd({ namespace, port } = {}) {
  port ??= await freePort();
  const folder = scratchFolder();
  const options = ['-4', '-b', '127.0.0.1', '-p', port, '-w', folder, '-t', 86_400, '-B', 8_000_000];
  const nfcapd = start(['nfcapd', ...options], { namespace });
  const local = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const socket = () =>
    readFileSync(`/proc/${nfcapd.pid}/net/udp`, 'utf8').match(`: ${local} \\S+ \\S+ \\w+:(\\w+)`);
  await nfcapd.says(/Startup/);
  await eventually(() => socket() !== null);
  const isWaiting = () => /\) S /.test(readFileSync(`/proc/${nfcapd.pid}/stat`, 'utf8'));
  return {
    port,
    address: `127.0.0.1:${port}`,
    kill: () => nfcapd.stop('SIGKILL'),
    async finish() {
      await eventually(() => Number.parseInt(socket()[1], 16) === 0 && isWaiting());
      const { stdout, stderr } = await nfcapd.stop();
      const said = stdout + stderr;
      const counts = [...said.matchAll(/Sequence Errors: (\d+), Bad Packets: (\d+)/g)];
      assert.ok(counts.length > 0 && counts.every(([, , bad]) => bad === '0'), said);
      const text = await run(['nfdump', '-R', folder, '-o', 'json'], { env: { TZ: 'UTC' } });
      const records = text.includes('{') ? JSON.parse(text) : [];
      return { records, gaps: counts.reduce((sum, [, gaps]) => sum + Number(gaps), 0) };
    },
  };
}

/** Keeps the datagrams that come to it. */
export async function listenUdp(t, host = '127.0.0.1') {
  const socket = createSocket({ type: host.includes(':') ? 'udp6' : 'udp4', recvBufferSize: 8_000_000 });
  const messages = [];
  socket.on('message', (message) => messages.push(message)).bind(0, host);
  await once(socket, 'listening');
  t.after(() => socket.close());
  return { port: socket.address().port, messages };
}

/** Keeps the messages of each connection, cut by their own lengths. It stops reading after `readsUpTo`. */
export async function listenTcp(t, { port = 0, readsUpTo = Infinity } = {}) {
  const [sessions, sockets] = [[], []];
  const server = createServer((socket) => {
    const messages = [];
    let rest = Buffer.alloc(0);
    sessions.push(messages);
    sockets.push(socket.on('error', () => {}));
    socket.on('data', (data) => {
      rest = Buffer.concat([rest, data]);
      while (rest.length >= 4 && rest.length >= rest.readUInt16BE(2)) {
        messages.push(rest.subarray(0, rest.readUInt16BE(2)));
        rest = rest.subarray(rest.readUInt16BE(2));
      }
      if (messages.length >= readsUpTo) socket.pause();
    });
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const stop = () => {
    for (const socket of sockets) socket.destroy();
    server.close();
  };
  t.after(stop);
  return { port: server.address().port, sessions, stop };
}

/** A capture of these sessions' messages, each session from a port of its own. */
export function captureOf(...sessions) {
  const packet = (from, message) =>
    ethernet(ipv4({ from: '10.0.0.1', to: '10.0.0.2', protocol: 17 }, udp({ from, to: 4739 }, message)));
  const path = join(scratchFolder(), 'ipfix.pcap');
  writeFileSync(
    path,
    pcap(sessions.flatMap((messages, i) => messages.map((one) => packet(50_000 + i, one)))),
  );
  return path;
}

const text = (hex) => Buffer.from(hex.replaceAll(':', ''), 'hex').toString();

/** tshark's reading of a capture: its `records`, under tshark's names, and its `complaints`. */
export async function decode(path, port = 4739) {
  const options = [
    '-n',
    '-d',
    `udp.port==${port},cflow`,
    '-Y',
    'cflow && !icmp',
    '-J',
    'cflow _ws.malformed',
  ];
  const json = await run(['tshark', '-r', path, ...options, '-T', 'json', '--no-duplicate-keys'], {
    env: { TZ: 'UTC' },
  });
  const within = (node, pattern) =>
    Object.entries(node).flatMap(([key, value]) => (pattern.test(key) ? value : []));
  const records = JSON.parse(json)
    .flatMap(({ _source }) => within(_source.layers.cflow, /^Set \d/))
    .flatMap((set) => within(set, /^Flow \d/))
    .map((flow) => {
      const fields = Object.entries({ ...flow, ...flow['cflow.timedelta_tree'] });
      const record = Object.fromEntries(fields.map(([key, value]) => [key.replace('cflow.', ''), value]));
      return { ...record, names: [record.enterprise_private_entry ?? []].flat().map(text) };
    });
  const complaints = [...json.matchAll(/"_ws.expert.message": "(.*)"/g)].map(([, message]) => message);
  return { records, complaints };
}

/** The source and the destination of a record of tshark's, each with its port; then the same after NAT, if any. */
export function endsOf(r) {
  return [
    ...[r.srcaddr ?? r.srcaddrv6, r.srcport, r.dstaddr ?? r.dstaddrv6, r.dstport],
    r.post_natsource_ipv4_address ?? r.post_nat_source_ipv6_address,
    r.post_naptsource_transport_port,
    r.post_natdestination_ipv4_address ?? r.post_nat_destination_ipv6_address,
    r.post_naptdestination_transport_port,
  ].filter((value) => value !== undefined);
}
