import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

export const VARIANTS = [4, 6].flatMap((family) =>
  ['tcp', 'udp'].map((transport) => ({ family, transport })),
);

/** Longer than a delayed ACK. */
export const settle = () => sleep(300);

export const familyOf = (row) => (row.client_address.includes(':') ? 6 : 4);

/** A node has a row for what it drops, even where another node or an earlier second has the bytes. */
export const withoutBareDrops = (rows) => rows.filter((row) => !(Number(row.packets) === 0 && row.drops > 0));

export function sum(rows, column) {
  return rows.reduce((total, row) => total + Number(row[column]), 0);
}

/** What one side of these rows sent, in the shape of an nftables counter. */
export function sentBy(side, rows) {
  return { packets: sum(rows, `${side}_packets`), bytes: sum(rows, `${side}_bytes`) };
}

/**
 * One conversation in each of TCP and UDP, over IPv4 and IPv6. `client` and `server` are hosts, and the
 * server listens on `port`. `dial` is where the client aims instead: `{ addresses, port }`, as a Service is.
 */
export class Talk {
  constructor({
    client,
    server,
    port,
    fromPort = port + 40_000,
    dial = { addresses: server.addresses, port },
    from,
    variants = VARIANTS,
    ...shape
  }) {
    Object.assign(this, { client, server, port, fromPort, dial, from, variants });
    this.shape = { rounds: 6, size: 900, reply: 1200, pause: 0, ...shape };
  }

  async run() {
    this.serving ??= this.server.serve(this.port);
    await this.serving;
    const { client, dial, fromPort, from } = this;
    await Promise.all(
      this.variants.map(({ family, transport }) =>
        client.ask(transport, {
          address: dial.addresses[family],
          port: dial.port,
          from: from?.[family],
          fromPort,
          ...this.shape,
        }),
      ),
    );
  }

  /** Whatever could be taken for this talk, rightly attributed or not. */
  rowsIn(rows) {
    const ports = [this.port, this.fromPort];
    return rows.filter((row) => ports.includes(row.client_port) || ports.includes(row.server_port));
  }

  /** Those of them that say where and when it was counted. */
  countedIn(rows) {
    return withoutBareDrops(this.rowsIn(rows));
  }

  /** The rows hold exactly what nftables saw each end send, and every row has the `expected` columns. */
  async check(allRows, expected = {}) {
    const [byClient, byServer] = await Promise.all([this.client.sent(), this.server.sent()]);
    for (const { family, transport } of this.variants) {
      const rows = this.countedIn(allRows).filter(
        (row) => familyOf(row) === family && row.transport === transport,
      );
      const truth = {
        client: byClient(family, transport, this.fromPort),
        server: byServer(family, transport, this.port),
      };
      const where = `${transport} over IPv${family}:\n${rows.map((row) => JSON.stringify(row)).join('\n')}`;
      assert.ok(truth.client.packets >= this.shape.rounds, `nftables saw the client send ${where}`);
      const counted = { client: sentBy('client', rows), server: sentBy('server', rows) };
      assert.deepEqual(
        counted,
        truth,
        `counted ${JSON.stringify(counted)}, sent ${JSON.stringify(truth)}, in ${where}`,
      );
      assert.equal(sum(rows, 'bytes'), truth.client.bytes + truth.server.bytes);
      assert.equal(sum(rows, 'packets'), truth.client.packets + truth.server.packets);
      const columns = {
        client_port: this.fromPort,
        server_port: this.port,
        server_address: this.server.addresses[family],
        ...expected,
      };
      for (const row of rows) {
        assert.ok(row.packets > 0, `a row at zero in ${where}`);
        for (const [column, value] of Object.entries(columns)) {
          assert.deepEqual(
            row[column],
            value && typeof value === 'object' && family in value ? value[family] : value,
            `${column} is ${row[column]} in ${where}`,
          );
        }
      }
    }
  }
}
