// Modules for the tests, as files in one folder.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, scratchFolder } from './process.js';
import { inProject } from './project.js';

export const folder = scratchFolder();
let made = 0;

/** Gives its path from `folder`, as does `script`. */
export async function compile(source, ...flags) {
  const name = `./module${made++}.so`;
  const strict = ['-Wall', '-Wextra', '-Werror', '-fvisibility=hidden', '-I', inProject('native/include')];
  await run(['cc', '-shared', '-fPIC', ...strict, ...flags, inProject(source), '-o', join(folder, name)]);
  return name;
}

export function script(text, extension = 'mjs') {
  const name = `./module${made++}.${extension}`;
  writeFileSync(join(folder, name), text);
  return name;
}

/** The row of faulty-module.c. Its roles are not those that its ports suggest. */
export const ROW = {
  client_address: '203.0.113.9',
  client_port: 81,
  server_address: '203.0.113.1',
  server_port: 50_000,
  transport: 'tcp',
  client_bytes: 5e9,
  client_packets: 4e6,
  server_bytes: 700,
  server_packets: 7,
  connections: 2,
};

/** As faulty-module.c. */
export const faultyScript = (fault) =>
  script(`export const version = 1;
    const row = ${JSON.stringify(ROW)};
    let calls = 0;
    export function collect(report) {
      report.flow(row);
      if (calls++ === 0) return report.lost(3);
      ${fault};
    }`);
