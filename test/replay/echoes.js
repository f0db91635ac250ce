// With no arguments, echoes TCP and UDP. With addresses, has a short conversation of both kinds with each.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const PORT = 7000;
const servers = process.argv.slice(2);

if (servers.length === 0) {
  const udp = createSocket('udp4', (message, from) => udp.send(message, from.port, from.address));
  udp.bind(PORT, () => createServer((tcp) => tcp.pipe(tcp)).listen(PORT, () => console.log('listening')));
}

for (const server of servers) {
  const [tcp, udp] = [connect(PORT, server), createSocket('udp4')];
  for (let i = 0; i < 20; i++) {
    tcp.write('the same every time');
    await once(tcp, 'data');
    udp.send('the same every time', PORT, server);
    await once(udp, 'message');
  }
  udp.close();
  await once(tcp.end(), 'close');
}
