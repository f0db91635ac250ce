// Weir beside nfpcapd, in the same run. A round counts only if Weir's totals are exact.
import { cpus, release } from 'node:os';
import { live } from './live.js';
import { replay } from './replay.js';

const BENCHMARKS = { replay, live };
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`weir: the benchmarks are ${Object.keys(BENCHMARKS).join(' and ')}.`);
  process.exit(2);
}
if (names.includes('live') && process.getuid() !== 0) {
  console.error('weir: the live benchmark makes network namespaces. Run it as root.');
  process.exit(1);
}
console.log(
  `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.versions.node}`,
);
for (const name of names) if (!(await BENCHMARKS[name]())) process.exitCode = 1;
