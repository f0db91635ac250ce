import assert from 'node:assert/strict';
import { test } from 'node:test';
import { familyOf, sentBy, Talk, VARIANTS, withoutBareDrops } from '../lab/talks.js';
import { build, only, underBoth } from '../lab/trials.js';
import { nextSecond } from '../support/wait.js';

const total = (counters) => ({
  packets: counters.reduce((sum, { packets }) => sum + packets, 0),
  bytes: counters.reduce((sum, { bytes }) => sum + bytes, 0),
});

/** All rows from one port of the client hold what it sent from there, and what the servers sent from theirs. */
async function checkPort(rows, { client, fromPort, servers, variants = VARIANTS }) {
  const byClient = await client.sent();
  const byServers = await Promise.all(servers.map(([host]) => host.sent()));
  for (const { family, transport } of variants) {
    const mine = rows.filter(
      (row) => row.client_port === fromPort && familyOf(row) === family && row.transport === transport,
    );
    assert.deepEqual(sentBy('client', mine), byClient(family, transport, fromPort));
    assert.deepEqual(
      sentBy('server', mine),
      total(servers.map(([, port], i) => byServers[i](family, transport, port))),
    );
  }
}

for (const [name, network] of Object.entries({
  'a bridge': {},
  'routed veths and VXLAN': { network: 'routed', vxlan: 4789 },
})) {
  test(`A12: one port reaches a backend by two Services and directly, over ${name}`, async (t) => {
    const services = {
      first: { backend: 'db', port: 80, targetPort: 7001 },
      second: { backend: 'db', port: 80, targetPort: 7001 },
    };
    const lab = await build(t, { ...network, services });
    const { web, db } = lab.hosts;
    await db.serve(7001);
    const traffic = async () => {
      for (const dial of [lab.services.first, lab.services.second, undefined, lab.services.first]) {
        const talk = new Talk({ client: web, server: db, port: 7001, dial, serverCloses: true, pause: 220 });
        await Object.assign(talk, { serving: true }).run();
      }
    };
    await underBoth(t, lab, traffic, async (rows) => {
      await checkPort(rows, { client: web, fromPort: 47_001, servers: [[db, 7001]] });
      const requests = (service) =>
        sentBy(
          'client',
          rows.filter(
            (row) => row.transport === 'udp' && row.server_port === 7001 && row.service_name === service,
          ),
        );
      assert.deepEqual(
        ['first', 'second', ''].map((service) => requests(service).packets),
        [24, 12, 12],
      );
    });
  });

  test(`A12: ports that are used again reach another backend, over ${name}`, async (t) => {
    const lab = await build(t, {
      ...network,
      services: { orders: { backend: 'db', port: 80, targetPort: 7001 } },
    });
    const { node1, web, cache, db } = lab.hosts;
    const dial = lab.services.orders;
    const turns = (ip, family) =>
      `${ip} daddr ${dial.addresses[family]} tcp dport 80 dnat ${ip} to numgen inc mod 2 map { 0 : ${cache.addresses[family]} . 7001, 1 : ${db.addresses[family]} . 7001 }`;
    await node1.sh(
      `nft 'insert rule inet proxy services ${turns('ip', 4)}'; nft 'insert rule inet proxy services ${turns('ip6', 6)}'`,
    );
    await cache.serve(7001);
    const talk = new Talk({
      client: web,
      server: db,
      port: 7001,
      dial,
      variants: only('tcp'),
      serverCloses: true,
    });
    const traffic = async () => {
      for (const connections of [1, 1, 1, 2, 1]) {
        await nextSecond(300);
        for (let i = 0; i < connections; i++) await talk.run();
      }
    };
    await underBoth(t, lab, traffic, async (rows) => {
      await checkPort(rows, {
        client: web,
        fromPort: 47_001,
        servers: [
          [cache, 7001],
          [db, 7001],
        ],
        variants: only('tcp'),
      });
      assert.deepEqual(
        new Set(talk.countedIn(rows).map((row) => row.server_workload)),
        new Set(['cache', 'db']),
      );
    });
  });
}

test('peers whose nodes disagree on who began are counted once', async (t) => {
  const lab = await build(t, {});
  const { node2, web, db } = lab.hosts;
  const say = (from, to, rounds) =>
    Promise.all(
      [4, 6].map((family) =>
        from.ask('udp', {
          address: to.addresses[family],
          port: 7946,
          fromPort: 7946,
          rounds,
          size: 100,
          reply: 0,
          pause: 200,
        }),
      ),
    );
  await Promise.all(
    [web, db].map((pod) =>
      pod.sh(
        `nft 'table inet quiet { chain in { type filter hook input priority 0; udp dport 7946 drop; }; }'`,
      ),
    ),
  );
  const traffic = async () => {
    // Its first word never reaches the other node's conntrack.
    await node2.sh(
      `nft 'table inet firewall { chain in { type filter hook prerouting priority raw; udp dport 7946 drop; }; }'`,
    );
    await say(web, db, 1);
    await node2.sh('nft delete table inet firewall');
    await say(db, web, 1);
    await Promise.all([say(db, web, 8), say(web, db, 8)]);
  };
  await underBoth(t, lab, traffic, async (allRows) => {
    const rows = withoutBareDrops(allRows).filter((row) => row.server_port === 7946);
    assert.deepEqual(new Set(rows.map((row) => row.client_workload)), new Set(['web', 'db']));
    const sent = await Promise.all([web, db].map((pod) => pod.sent()));
    assert.deepEqual(total(rows), total(sent.flatMap((by) => [by(4, 'udp', 7946), by(6, 'udp', 7946)])));
  });
});
