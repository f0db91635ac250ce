import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { scratchFolder, start } from '../test/support/process.js';
import { WEIR } from '../test/support/weir.js';
import { interleave, printRows, spread } from './rounds.js';
import { writeSyntheticCapture } from './synth-pcap.js';

const ROUNDS = 3;

/** The CPU time that a sink adds to a replay, for each row. The receivers discard what they get. */
export async function sinks() {
  const file = join(scratchFolder(), 'synthetic.pcap');
  writeSyntheticCapture(file, { packets: 400_000, flows: 20_000, seconds: 20 });
  const udp = createSocket('udp4').bind(0, '127.0.0.1');
  const tcp = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
  const http = createHttpServer((request, response) => request.resume().on('end', () => response.end()));
  await Promise.all([udp, tcp, http.listen(0, '127.0.0.1')].map((one) => once(one, 'listening')));
  const at = (server) => `127.0.0.1:${server.address().port}`;

  let rows;
  const replay =
    (...flags) =>
    async () => {
      const command = [process.execPath, WEIR, 'replay', file, '--no-store', '--output', 'ndjson', ...flags];
      const timed = ['bash', '-c', 'set -o pipefail; TIMEFORMAT="%U %S"; time "$@" | wc -l', '-', ...command];
      const { code, stdout, stderr } = await start(timed).exited;
      assert.equal(code, 0, stderr);
      rows = Number(stdout);
      const [user, system] = stderr.trim().split('\n').at(-1).split(' ').map(Number);
      return user + system;
    };
  const { none, ...others } = await interleave(ROUNDS, {
    none: replay(),
    'IPFIX over UDP': replay('--ipfix', at(udp)),
    'IPFIX over TCP': replay('--ipfix', `tcp://${at(tcp)}`),
    'OTLP log records over http/protobuf': replay('--otlp-logs', `http://${at(http)}`),
  });
  for (const server of [udp, tcp, http]) server.close();

  const added = (seconds) => seconds.map((total, round) => (1e6 * (total - none[round])) / rows);
  printRows(
    `CPU time added to a replay of ${rows} rows, for each row, median of ${ROUNDS}`,
    Object.entries(others).map(([name, seconds]) => [name, spread(added(seconds), 1, 'µs')]),
  );
  return true;
}
