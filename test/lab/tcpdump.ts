import assert from 'node:assert/strict';
import { join } from 'node:path';
import { scratchFolder, start } from '../support/process.js';

/** Captures headers on an interface of a host. Gives a function that stops it and gives the file. */
export async function startTcpdump(host, name) {
  const file = join(scratchFolder(), `${name}.pcap`);
  const options = ['-Z', 'root', '-s', 256, '-B', 16_384, '--immediate-mode'];
  const tcpdump = start(['tcpdump', '-i', name, ...options, '-w', file], { namespace: host.namespace });
  await tcpdump.says(/listening on/);
  return async () => {
    assert.match((await tcpdump.stop('SIGINT')).stderr, /^0 packets dropped by kernel/m);
    return file;
  };
}
