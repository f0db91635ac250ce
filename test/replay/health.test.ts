// TCP's health in capture files, beside tshark's analysis.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dice } from '../agent/model-cluster.js';
import { configFile } from '../lab/agents.js';
import { sum } from '../lab/talks.js';
import * as p from '../support/packets.js';
import { rowsOfReplay, segmentsByTshark } from './tcp-analysis.js';
import { save } from './traffic.js';

const { syn, ack, fin, rst } = p.Flags;
const [CLIENT, SERVER] = [0, 1];
const [MS, SECOND] = [1000, 1_000_000];

/** Writes down what a capture beside the client sees of one connection. Times are in microseconds. */
class Connection {
  frames = [];
  ids = [1, 1];

  constructor(port, { time = 0, next = [1000, 5000], isIpv6 = false } = {}) {
    const addresses = isIpv6 ? ['2001:db8::1', '2001:db8::2'] : ['192.0.2.1', '192.0.2.2'];
    Object.assign(this, { ports: [port, 9], time, next, addresses });
  }

  /** The end's next segment, which the capture has yet to see. */
  make(end, flags, size = 0) {
    const seq = this.next[end];
    this.next[end] = (seq + size + Number((flags & (syn | fin)) !== 0)) >>> 0;
    return { end, flags, size, seq, id: this.ids[end]++ };
  }

  see({ end, flags, size, seq, id }, after = 50) {
    const { addresses, ports } = this;
    const header = {
      from: ports[end],
      to: ports[1 - end],
      flags,
      seq,
      ack: flags & ack ? this.next[1 - end] : 0,
    };
    const fields = { from: addresses[end], to: addresses[1 - end], protocol: 6 };
    const packet = p.ip({ ...fields, id: fields.from.includes(':') ? 0 : id }, p.tcp(header, p.filler(size)));
    this.time += after;
    this.frames.push({
      data: p.ethernet(packet),
      second: p.START + Math.floor(this.time / SECOND),
      micros: this.time % SECOND,
    });
  }

  send(end, flags, size, after) {
    const segment = this.make(end, flags, size);
    this.see(segment, after);
    return segment;
  }

  again(segment, after) {
    this.see({ ...segment, id: this.ids[segment.end]++ }, after);
  }

  open(rtt) {
    this.send(CLIENT, syn);
    this.send(SERVER, syn | ack, 0, rtt);
    this.send(CLIENT, ack);
    return this;
  }
}

const captureOf = (connections) =>
  save(
    p.pcap(
      connections.flatMap(({ frames }) => frames).sort((a, b) => a.second - b.second || a.micros - b.micros),
    ),
  );

/** What can become of three segments that one end sends. Each gives how many are sent again. */
const FATES = {
  arrive(connection, segments) {
    for (const segment of segments) connection.see(segment);
    return 0;
  },
  lostBeyondTheCapture(connection, segments) {
    FATES.arrive(connection, segments);
    connection.again(segments[1], 400 * MS);
    connection.again(segments[2]);
    return 2;
  },
  lostBeforeTheCapture(connection, [first, lost, last]) {
    FATES.arrive(connection, [first, last]);
    connection.again(lost, 400 * MS);
    return 1;
  },
  overtaken: (connection, [first, second, third]) => FATES.arrive(connection, [first, third, second]),
  keptAlive(connection, segments) {
    const { end } = segments[0];
    FATES.arrive(connection, segments);
    connection.send(1 - end, ack);
    connection.again({ end, flags: ack, size: 1, seq: (connection.next[end] - 1) >>> 0 }, 9 * SECOND);
    return 0;
  },
};

function randomConnection({ below, pick, chance }, port) {
  // Half of them pass the greatest sequence number.
  const next = [0, 1].map(() => (chance(50) ? 2 ** 32 - 1 - below(3000) : below(2 ** 31)));
  const connection = new Connection(port, { time: below(3 * SECOND), next, isIpv6: chance(50) });
  connection.open(5 * MS + below(200 * MS));
  let retransmits = 0;
  for (let round = below(8); round > 0; round--) {
    const [end, size] = [below(2), 2 + below(1000)];
    connection.send(1 - end, ack, 10, below(SECOND));
    retransmits += pick(Object.values(FATES))(
      connection,
      [0, 1, 2].map(() => connection.make(end, ack, size)),
    );
    connection.send(1 - end, ack);
  }
  const last = connection.send(below(2), chance(30) ? rst : fin | ack);
  const isRepeated = last.flags !== rst && chance(30);
  if (isRepeated) connection.again(last, SECOND);
  return Object.assign(connection, { retransmits: retransmits + Number(isRepeated) });
}

test('in 300 random connections, the retransmits, resets and round trip of each are those of tshark', async () => {
  const random = dice(20_262);
  const connections = Array.from({ length: 300 }, (_, n) => randomConnection(random, 20_000 + n));
  const file = captureOf(connections);
  const [rows, segments] = await Promise.all([rowsOfReplay(file), segmentsByTshark(file)]);
  for (const { ports, retransmits } of connections) {
    const own = rows.filter((row) => row.client_port === ports[CLIENT]);
    const theirs = segments.filter((segment) => segment.ports.includes(ports[CLIENT]));
    assert.equal(sum(theirs, 'isRetransmission'), retransmits, `tshark, on port ${ports[CLIENT]}`);
    assert.deepEqual(
      [sum(own, 'retransmits'), sum(own, 'resets'), own.flatMap((row) => row.rtt_us ?? [])],
      [retransmits, sum(theirs, 'isReset'), [theirs.find(({ rttUs }) => rttUs).rttUs]],
      `port ${ports[CLIENT]}`,
    );
  }
  assert.ok(
    sum(rows, 'retransmits') > 300 && sum(rows, 'resets') > 50 && sum(segments, 'isOutOfOrder') > 100,
  );
  assert.equal(sum(rows, 'refused') + sum(rows, 'unanswered'), 0);
  assert.ok(rows.every(({ drops }) => drops === null));
});

const ATTEMPTS = {
  'a reset for an answer is a refusal': [
    (one) => (one.send(CLIENT, syn), one.send(SERVER, rst | ack, 0, MS)),
    { refused: 1, resets: 1 },
  ],
  'so is one in a later second, after a second SYN': [
    (one) => (one.again(one.send(CLIENT, syn), SECOND), one.send(SERVER, rst | ack, 0, SECOND)),
    { refused: 1, resets: 1, retransmits: 1 },
  ],
  "a server's reset after the handshake is not": [
    (one) => one.open(MS).send(SERVER, rst),
    { resets: 1, rtt_us: 1050 },
  ],
  "nor is a scanner's, which it sends for the answer": [
    (one) => (one.send(CLIENT, syn), one.send(SERVER, syn | ack), one.send(CLIENT, rst)),
    { resets: 1 },
  ],
  'one SYN and silence is unanswered': [(one) => one.send(CLIENT, syn), { unanswered: 1 }],
  'a SYN that is repeated for long is unanswered once': [
    (one) =>
      [1, 2, 4, 8].reduce((first, wait) => (one.again(first, wait * SECOND), first), one.send(CLIENT, syn)),
    { unanswered: 1, retransmits: 4 },
  ],
  'an answer to a repeated SYN is an answer, but gives no round trip': [
    (one) => (one.again(one.send(CLIENT, syn), SECOND), one.send(SERVER, syn | ack), one.send(CLIENT, ack)),
    { retransmits: 1 },
  ],
  'an answer that went another way is known by its ACK': [
    (one) => (one.send(CLIENT, syn), one.send(CLIENT, ack, 0, 7 * MS)),
    { rtt_us: 7000 },
  ],
  'a SYN at the end of the capture may yet be answered': [(one) => one.send(CLIENT, syn, 0, 29 * SECOND), {}],
};

test('attempts to connect', async (t) => {
  const cases = Object.entries(ATTEMPTS);
  const connections = cases.map(([, [play]], n) => {
    const connection = new Connection(20_000 + n);
    play(connection);
    return connection;
  });
  const end = new Connection(19_999, { time: 30 * SECOND }).open(MS);
  const rows = await rowsOfReplay(captureOf([...connections, end]));
  for (const [n, [title, [, expected]]] of cases.entries()) {
    await t.test(title, () => {
      const own = rows.filter((row) => row.client_port === 20_000 + n);
      const columns = ['connections', 'refused', 'unanswered', 'resets', 'retransmits', 'rtt_us'];
      const totals = columns.map((column) => [column, sum(own, column)]).filter(([, total]) => total > 0);
      assert.deepEqual(Object.fromEntries(totals), { connections: 1, ...expected });
    });
  }
});

test('with health.tcp off, a replay gives NULL and not 0', async () => {
  const file = captureOf([new Connection(20_000).open(MS)]);
  const [row] = await rowsOfReplay(file, '--config', configFile({ health: { tcp: false } }));
  assert.deepEqual([row.connections, row.retransmits, row.rtt_us, row.refused], [1, null, null, null]);
});
