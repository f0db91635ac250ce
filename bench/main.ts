// Runs the benchmarks that docs/performance.md describes. A round counts only if Weir's totals are exact.
import { cpus, release } from 'node:os';

const NAMES = ['replay', 'live', 'feed', 'inventory', 'inserts', 'files', 'sinks'];
const BY_DEFAULT = ['replay', 'live'];
const AS_ROOT = ['live', 'inventory'];

const names = process.argv.length > 2 ? process.argv.slice(2) : BY_DEFAULT;
if (!names.every((name) => NAMES.includes(name))) {
  console.error(`weir: the benchmarks are ${NAMES.join(', ')}.`);
  process.exit(2);
}
const privileged = names.find((name) => AS_ROOT.includes(name));
if (privileged && process.getuid() !== 0) {
  console.error(`weir: the ${privileged} benchmark makes network namespaces. Run it as root.`);
  process.exit(1);
}
console.log(
  `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.versions.node}`,
);
for (const name of names) if (!(await (await import(`./${name}.js`))[name]())) process.exitCode = 1;
