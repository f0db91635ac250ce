import { existsSync, readFileSync } from 'node:fs';

const read = (path) => readFileSync(path, 'utf8');

/** Nanoseconds of CPU that the whole machine has used, kernel included. /proc/stat samples, and misses paced loads. */
export function machineCpu() {
  const v1 = ['cpuacct', 'cpu,cpuacct']
    .map((name) => `/sys/fs/cgroup/${name}/cpuacct.usage`)
    .find(existsSync);
  return v1 ? Number(read(v1)) : 1000 * Number(/usage_usec (\d+)/.exec(read('/sys/fs/cgroup/cpu.stat'))[1]);
}

/** The same for one process, its ended threads included, to the nearest 10 ms. */
export function processCpu(pid) {
  const fields = read(`/proc/${pid}/stat`).split(') ').at(-1).split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 1e7;
}
