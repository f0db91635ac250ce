// A source in JavaScript: what the counters of nftables.nft have gained in each second.
//   nft -f nftables.nft && weir run --source ./nftables.js
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

export const version = 1;

let before;

async function readTable() {
  const args = ['--json', 'list', 'table', 'inet', 'weir_example'];
  const { stdout } = await promisify(execFile)('nft', args, { maxBuffer: 64 << 20 });
  const objects = JSON.parse(stdout).nftables;
  const elements = objects.flatMap(({ set }) => set?.elem ?? []).map(({ elem }) => elem);
  return {
    flows: new Map(elements.map(({ val, counter }) => [val.concat.join(), { key: val.concat, ...counter }])),
    missed: objects.find(({ counter }) => counter).counter.packets,
  };
}

export async function open() {
  before = await readTable();
}

export async function collect(report) {
  const now = await readTable();
  for (const [name, { key, bytes, packets }] of now.flows) {
    const [transport, client_address, client_port, server_address, server_port] = key;
    const old = before.flows.get(name);
    // A counter that has fallen has expired and begun again.
    const base = old && old.packets <= packets ? old : { bytes: 0, packets: 0 };
    report.flow({
      transport,
      client_address,
      client_port,
      server_address,
      server_port,
      client_bytes: bytes - base.bytes,
      client_packets: packets - base.packets,
      // The other direction has a counter of its own. Weir joins the two, and finds which end is the client.
      server_bytes: 0,
      server_packets: 0,
      roles_unknown: true,
    });
  }
  report.lost(now.missed - before.missed);
  before = now;
}
