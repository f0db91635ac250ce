import { after } from 'node:test';
import { openEmbedded } from '../../store/embedded/client.js';
import { connectServer } from '../../store/server.js';
import { startClickHouse } from '../support/clickhouse.js';
import { scratchFolder } from '../support/process.js';

/**
 * The two kinds of store, for tests that hold for both. `empty(t)` gives a database that does not exist
 * yet, with `again()` for another connection to it. All are closed when the test ends.
 */
export async function bothStores() {
  const server = await startClickHouse();
  after(() => server.stop());
  let databases = 0;
  const kind = (name, newOpener) => ({
    name,
    empty(t) {
      const open = newOpener();
      const again = async () => {
        const database = await open();
        t.after(() => database.close());
        return Object.assign(database, { again });
      };
      return again();
    },
  });
  return [
    kind('a server', () => {
      const database = `weir-\`${databases++}`;
      return () => connectServer({ ...server.settings, database });
    }),
    kind('the embedded store', () => {
      const folder = scratchFolder();
      return () => openEmbedded(folder);
    }),
  ];
}

/** The same database, with some methods replaced to inject a fault. */
export function withFaults(database, faults) {
  return new Proxy(database, {
    get: (target, key) =>
      faults[key] ?? (typeof target[key] === 'function' ? target[key].bind(target) : target[key]),
  });
}

export async function read(chunks) {
  const received = [];
  for await (const chunk of chunks) received.push(chunk);
  return Buffer.concat(received);
}
