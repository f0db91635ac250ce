import { run } from '../test/support/process.js';

/** The packets in the flow files that nfpcapd wrote into a folder. */
export async function packetsIn(folder, filter = 'any') {
  const report = await run(['nfdump', '-R', folder, '-N', '-s', 'proto', filter]);
  return Number(/total packets: (\d+)/.exec(report)[1]);
}
