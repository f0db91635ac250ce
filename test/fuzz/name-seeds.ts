// What the fuzz targets for names start from.
import { connection, lookUp } from '../replay/naming.js';
import { clientHello, dns, Type } from '../support/names.js';
import { bytes, u16 } from '../support/packets.js';

const name = 'Shop.example';
const answers = [
  { owner: 'cdn.example', address: '203.0.113.1' },
  { alias: 'cdn.example' },
  { text: 'text' },
  { owner: 'cdn.example', address: '2001:db8::1' },
];
const HELLOS = [
  { name },
  {},
  { name: `${name}.`, before: 90, recordSize: 40 },
  { name: 'x'.repeat(300) },
].map(clientHello);

function exchanges() {
  const ends = [
    { client: '10.0.0.1', server: '203.0.113.1' },
    { client: 'fd00::1', server: '2001:db8::1' },
  ];
  return ends.flatMap(({ client, server }) =>
    ['udp', 'tcp', 'fragments'].map((over, n) => {
      const tcp = connection({ client, port: 1000, server });
      const packets = [...lookUp({ client, over, name, answers }), ...tcp.open(), ...tcp.send(HELLOS[n], 70)];
      if (n === 2) packets.push(...packets.splice(-3).reverse());
      return bytes(...packets.map((packet) => bytes(u16(packet.length), [0, 0], packet)));
    }),
  );
}

export const NAME_SEEDS = {
  dns: () => [{ name }, { name, answers }, { name, type: Type.aaaa, answers, additional: answers }].map(dns),
  hello: () => HELLOS,
  names: exchanges,
};
