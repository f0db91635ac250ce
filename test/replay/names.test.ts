import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { test } from 'node:test';
import { connect } from 'node:tls';
import { configFile } from '../lab/agents.js';
import { clientHello, dns } from '../support/names.js';
import * as p from '../support/packets.js';
import { run, scratchFolder } from '../support/process.js';
import { parseLines, weir } from '../support/weir.js';
import { capture, connection, datagram, lookUp } from './naming.js';
import { REPLAY, save } from './traffic.js';

const [client, other, server] = ['10.0.0.1', '10.0.0.2', '203.0.113.1'];
const DATA = p.filler(10);

async function replay(file, ...flags) {
  const { code, stdout, stderr } = await weir([...REPLAY, file, ...flags]);
  assert.equal(code, 0, stderr);
  return parseLines(stdout);
}

/** The name of each row, by the client's port. */
async function namesIn(steps, ...flags) {
  const names = {};
  for (const row of await replay(save(capture(steps)), ...flags))
    if (row.server_port !== 53) (names[row.client_port] ??= []).push(row.server_name);
  return names;
}

async function summaryOf(file) {
  const { code, stdout, stderr } = await weir(['replay', '--no-store', file]);
  assert.equal(code, 0, stderr);
  return stdout;
}

async function openSslHello(servername) {
  const wire = new Duplex({ read() {}, write: (hello) => wire.emit('hello', hello) });
  const written = once(wire, 'hello');
  const socket = connect({ socket: wire, servername }).on('error', () => {});
  const [hello] = await written;
  socket.destroy();
  return hello;
}

const open = (port, ends) => connection({ client, port, server, ...ends }).open();

function greet(port, hello, { size, ...ends } = {}) {
  const tcp = connection({ client, port, server, ...ends });
  return [...tcp.open(), ...tcp.send(hello, size)];
}

test("each connection has the name that tshark reads in its ClientHello, or in its client's answer", async () => {
  const packets = [];
  let port = 40_000;
  for (const [client, network] of [
    ['10.0.0.1', '203.0.113.'],
    ['fd00::1', '2001:db8::'],
  ]) {
    for (const over of ['udp', 'fragments', 'tcp']) {
      const addresses = [0, 1].map((n) => `${network}${(++port % 100) + n * 100}`);
      const answers = [
        { owner: 'edge.cdn.example', address: addresses[0] },
        { alias: 'front.cdn.example' },
        { owner: 'front.cdn.example', alias: 'edge.cdn.example' },
        { owner: 'edge.cdn.example', address: addresses[1] },
      ];
      packets.push(...lookUp({ client, port, over, name: `${over}.Shop.example`, answers }));
      for (const server of addresses) packets.push(...open(++port, { client, server }));
    }
    for (const [hello, size] of [
      [await openSslHello('openssl.example'), 1400],
      [await openSslHello('openssl-in-pieces.example'), 50],
      [clientHello({ name: 'LATE.example', before: 4000 }), 1400],
      [clientHello({ name: 'records.example', before: 300, recordSize: 100 }), 1400],
    ])
      packets.push(...greet(++port, hello, { client, server: `${network}250`, size }));
  }
  const file = save(capture([[0, packets]]));
  const read = async (filter, ...fields) =>
    (
      await run([
        'tshark',
        '-n',
        '-r',
        file,
        '-Y',
        filter,
        '-T',
        'fields',
        ...fields.flatMap((f) => ['-e', f]),
      ])
    )
      .toLowerCase()
      .split('\n')
      .slice(0, -1)
      .map((line) => line.split('\t'));
  const [hellos, answers, rows] = await Promise.all([
    read('tls.handshake.type == 1', 'tcp.srcport', 'tls.handshake.extensions_server_name'),
    read('dns.flags.response == 1', 'dns.qry.name', 'dns.a', 'dns.aaaa'),
    replay(file),
  ]);
  const told = answers.flatMap(([name, ...lists]) =>
    lists
      .join('')
      .split(',')
      .map((address) => [address, name]),
  );
  const expected = new Map([...hellos, ...told]);
  const connections = rows.filter((row) => row.server_port === 443);
  assert.deepEqual([connections.length, expected.size], [20, 20]);
  for (const row of connections)
    assert.equal(row.server_name, expected.get(String(row.client_port)) ?? expected.get(row.server_address));
});

test('a connection has the name that its own client last asked for, and keeps it for life', async () => {
  const lasting = connection({ client, port: 1001, server });
  const older = connection({ client, port: 1000, server });
  const names = await namesIn([
    [0, [...older.open(), ...lookUp({ client, name: 'a.example', address: server }), ...lasting.open()]],
    [0, [...open(1002, { client: other }), datagram(client, 1003, server, 443, DATA)]],
    [1, [...open(1004), ...lookUp({ client, name: 'b.example', address: server }), ...open(1005)]],
    [2, [...older.send(DATA), ...lasting.send(DATA), datagram(client, 1003, server, 443, DATA)]],
    [2, greet(1006, clientHello({ name: 'c.example' }))],
    [331, open(1007)],
    [332, open(1008)],
    [80_000, lasting.reply(DATA)],
    [80_001, open(1001, { seq: 9 })],
  ]);
  assert.deepEqual(names, {
    1000: ['', ''],
    1001: ['a.example', 'a.example', 'a.example', ''],
    1002: [''],
    1003: ['a.example', 'a.example'],
    1004: ['a.example'],
    1005: ['b.example'],
    1006: ['c.example'],
    1007: ['b.example'],
    1008: [''],
  });
});

test('an answer that nobody asked for, and a record of another name, name nothing', async () => {
  const at = (n) => `203.0.113.${n}`;
  const answer = (fields) => datagram('10.0.0.53', 53, client, 5300, dns({ name: 'a.example', ...fields }));
  const [query, genuine] = lookUp({
    ...{ client, name: 'a.example', additional: [{ address: at(3) }] },
    answers: [{ address: at(1) }, { owner: 'else.example', address: at(2) }],
  });
  const names = await namesIn([
    [0, [query, answer({ id: 2, answers: [{ address: at(4) }] })]],
    [0, [answer({ name: 'b.example', answers: [{ address: at(5) }] })]],
    [0, [genuine, answer({ answers: [{ address: at(6) }] })]],
    [1, [1, 2, 3, 4, 5, 6].flatMap((n) => open(n, { server: at(n) }))],
  ]);
  assert.deepEqual(Object.values(names).flat(), ['a.example', '', '', '', '', '']);
});

test('each switch turns off its own names', async () => {
  const steps = [
    [0, lookUp({ client, name: 'dns.example', address: server })],
    [1, [...open(1001), ...greet(1002, clientHello({ name: 'tls.example' }))]],
  ];
  const under = async (names) =>
    Object.values(await namesIn(steps, '--config', configFile({ names }))).flat();
  assert.deepEqual(
    await Promise.all([{ dns: false }, { tls: false }, { dns: false, tls: false }].map(under)),
    [
      ['', 'tls.example'],
      ['dns.example', 'dns.example'],
      ['', ''],
    ],
  );
});

test('the summary tells the names of one address apart, though it counts by the minute', async () => {
  const summary = await summaryOf(
    save(
      capture([
        [5, lookUp({ client, name: 'a.example', address: server })],
        [9, [...open(1001), ...open(1002)]],
        [20, lookUp({ client, name: 'b.example', address: server })],
        [30, open(1003)],
      ]),
    ),
  );
  assert.match(summary, /203\.0\.113\.1:443 +a\.example +tcp +240 B/);
  assert.match(summary, /203\.0\.113\.1:443 +b\.example +tcp +120 B/);
});

test('a name that a snap length or a missing segment cuts off is counted as lost', async () => {
  const packets = [
    ...greet(1001, clientHello({ name: 'early.example', after: 900 })),
    ...greet(1002, clientHello({ name: 'late.example', before: 2000 })),
    ...greet(1003, clientHello({ name: 'gap.example', before: 300 }), { size: 100 }).toSpliced(4, 1),
    ...lookUp({ client, name: 'a.example', answers: [{ text: 'x'.repeat(250) }, { address: server }] }),
  ];
  const summary = await summaryOf(
    save(
      capture(
        [
          [0, packets],
          [20, open(1004)],
        ],
        { snapLength: 200 },
      ),
    ),
  );
  assert.match(summary, /Loss +names_cut 3:/);
  assert.deepEqual(summary.match(/\w+\.example/g), ['early.example']);
});

test('D7: a name stays text in the terminal, in SQL and in CSV', async () => {
  const hostile = `=cmd()'";<script>\x1b[2j\x9b\\\n\0`;
  const spelt = String.raw`=cmd()'";<script>\027[2j\155\092\010\000`;
  const file = save(
    capture([
      [0, lookUp({ client, name: `${hostile}.dns`, address: server })],
      [1, [...open(1001), ...greet(1002, clientHello({ name: `${hostile}.tls` }))]],
    ]),
  );
  const data = join(scratchFolder(), 'data');
  const said = async (...args) => {
    const { code, stdout, stderr } = await weir([...args, '--data-dir', data]);
    assert.equal(code, 0, stderr);
    return stdout;
  };
  const summary = await said('replay', file);
  assert.match(summary, /^[ -~\n]*$/);
  assert.ok(summary.includes(`${spelt}.dns`) && summary.includes(`${spelt}.tls`), summary);
  const sql = "SELECT hex(server_name) AS name FROM flows WHERE server_name != '' ORDER BY name";
  assert.deepEqual(
    parseLines(await said('query', '--format', 'JSONEachRow', sql)).map(({ name }) =>
      Buffer.from(name, 'hex').toString(),
    ),
    [`${spelt}.dns`, `${spelt}.tls`],
  );
  const csv = await said('export', '--format', 'csv');
  assert.ok(csv.includes(`,"'${spelt.replace('"', '""')}.tls",`), csv);
});
