import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ethernet, filler, ip, pcap, udp } from '../support/packets.js';
import { scratchFolder } from '../support/process.js';
import { fieldsIn } from '../support/tshark.js';
import { parseLines } from '../support/weir.js';

const datagram = ethernet(
  ip({ from: '10.0.0.1', to: '10.0.0.2', protocol: 17 }, udp({ from: 40000, to: 53 }, filler(100))),
);

/** Three datagrams, each of 100 bytes behind 28 of IP and UDP headers. */
export const CAPTURE = pcap([datagram, datagram, datagram]);

export const REPLAY = ['replay', '-', '--no-store', '--output', 'ndjson'];

/** Run by `sh -c` with the command and a file: `REPLAY`'s output, by way of SQLite and `weir export`. */
export const THROUGH_SQLITE =
  '"$0" replay - --no-store --sqlite "$1" >&2 && "$0" export --sqlite "$1" --format ndjson';

/** Checks what `REPLAY` printed for `CAPTURE`. */
export function assertReplayed({ code, stdout, stderr }) {
  assert.equal(code, 0, stderr);
  assert.deepEqual(
    parseLines(stdout).map((row) => [row.client_address, row.server_port, row.packets, row.bytes]),
    [['10.0.0.1', 53, 3, 384]],
  );
}

/** Run by `sh -c` with the command, in a network namespace whose loopback is up: captures one datagram. */
export const CAPTURE_ONE = `
  node -e 'setInterval(() => dgram.createSocket("udp4").send("wanted", 5300, "127.0.0.1"), 100)' >&2 &
  packets=$("$0" capture -i lo -c 1 udp port 5300 | base64); kill $!; echo "$packets"`;

/** Checks what `CAPTURE_ONE` printed. */
export async function assertCaptured({ stdout, stderr }) {
  assert.match(stderr, /Wrote 1 packet,/);
  const file = join(scratchFolder(), 'one.pcapng');
  writeFileSync(file, stdout, 'base64');
  assert.deepEqual(await fieldsIn(file, { data: 'udp.payload' }), [
    { data: Buffer.from('wanted').toString('hex') },
  ]);
}
