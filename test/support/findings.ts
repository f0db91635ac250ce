// Rows with names and health, and the columns that every sink must make of them.
import { flowBatch, podOf } from './batches.js';

export const UNMEASURED = {
  resets: null,
  retransmits: null,
  rtt_us: null,
  drops: null,
  drop_reason: null,
  refused: null,
  unanswered: null,
};
const WELL = { resets: 0, retransmits: 0, refused: 0, unanswered: 0 };
const HOSTILE = `"'\\\x1b[2J\n${'é'.repeat(200)}`;
const [web, db] = [
  podOf('shop', 'web', { zone: 'a', labels: { a: 'b' } }),
  podOf('data', 'db', { zone: 'b' }),
];

/** For each batch: rows as `flowBatch` takes them, each with the columns that it must give. */
const BATCHES = [
  [
    [
      {
        ...{ client: web, serverIp: '198.51.100.7', serverName: HOSTILE },
        health: {
          resets: 1,
          retransmits: 2,
          rttUs: 4e9,
          refused: 3,
          unanswered: 4,
          drops: 5,
          dropReason: 'NO_SOCKET',
        },
      },
      {
        ...{ server_name: HOSTILE, resets: 1, retransmits: 2, rtt_us: 4e9, refused: 3, unanswered: 4 },
        ...{ drops: 5, drop_reason: 'NO_SOCKET', cost_class: 'internet' },
      },
    ],
    [
      { client: web, server: db, health: { rttUs: 300, dropReason: 'STALE' } },
      { ...WELL, rtt_us: 300, drops: 0, cost_class: 'cross_zone' },
    ],
    [
      {
        ...{
          client: web,
          server: web,
          protocol: 17,
          clientBytes: 0,
          clientPackets: 0,
          serverName: 'dns.example',
        },
        health: { resets: 9, rttUs: 9, drops: 7, dropReason: 'NETFILTER_DROP' },
      },
      { server_name: 'dns.example', drops: 7, drop_reason: 'NETFILTER_DROP', cost_class: 'same_zone' },
    ],
  ],
  [[{ health: { refused: 1 } }, { ...WELL, refused: 1 }]],
  [[{ health: { drops: 0 } }, { drops: 0 }]],
  [[{}, {}]],
];

/** Their rows have ascending client ports. */
export function findingBatches(fields = {}) {
  let clientPort = 1000;
  return BATCHES.map((rows) =>
    flowBatch(
      rows.map(([given]) => ({ ...given, clientPort: clientPort++ })),
      fields,
    ),
  );
}

export const FINDINGS = BATCHES.flat().map(([, columns]) => ({
  ...{ server_name: '', ...UNMEASURED, cost_class: 'unknown' },
  ...columns,
}));

export const findingsOf = (row) => Object.fromEntries(Object.keys(FINDINGS[0]).map((key) => [key, row[key]]));
