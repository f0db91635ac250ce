import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './process.js';

export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** The path of one of the programs of scripts/build-cluster-tools, which is compiled if it must be. */
export async function clusterTool(name) {
  return join((await run([inProject('scripts/build-cluster-tools'), name])).trim(), name);
}
