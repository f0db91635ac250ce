import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { after, test } from 'node:test';
import { prepareStore } from '../../store/schema.js';
import { connectServer } from '../../store/server.js';
import { totals } from '../store/batches.js';
import { testCluster } from '../store/cluster-cases.js';
import { DROP_LIMIT, RETENTION, storeDay } from '../store/size-cases.js';
import { onServer } from '../store/stores.js';
import { startClickHouseCluster } from '../support/clickhouse-cluster.js';
import { inProject } from '../support/project.js';
import { eventually } from '../support/wait.js';

const { servers, stop } = await startClickHouseCluster(
  { main: [[0, 1], [2]], flat: [[0], [1], [2]] },
  { keeper: true, config: DROP_LIMIT },
);
after(stop);

test('macros that would copy rows between shards are refused', async (t) => {
  const database = await onServer('flat', { ...servers[0].settings, cluster: 'flat' }).empty(t);
  await assert.rejects(prepareStore(database), /macros of the servers do not fit ClickHouse cluster "flat"/);
});

test('the grants in docs/scale.md are enough', async (t) => {
  const grants = readFileSync(inProject('docs/scale.md'), 'utf8').match(/^GRANT .*/gm);
  for (const server of servers)
    for (const sql of ["CREATE USER weir IDENTIFIED BY 'secret'", ...grants]) await server.query(sql);
  const database = connectServer({
    ...servers[0].settings,
    username: 'weir',
    password: 'secret',
    cluster: 'main',
  });
  t.after(() => database.close());
  await prepareStore(database);
  await storeDay(database, 2, 8);
  await prepareStore(database, { ...RETENTION, maxBytes: 1 });
  await eventually(async () => assert.deepEqual(await totals(database), [0, 0, 16]));
});

testCluster(servers);
