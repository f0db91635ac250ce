// Writes charts/weir/dashboards/*.json. Run it as `node --import tsx dashboards/generate.ts`.
// With `--check` it only says what is stale.
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { buildDashboard } from './board.js';
import { cost } from './boards/cost.js';
import { health } from './boards/health.js';
import { nodes } from './boards/nodes.js';
import { outside } from './boards/outside.js';
import { overview } from './boards/overview.js';
import { serviceMap } from './boards/service-map.js';
import { trouble } from './boards/trouble.js';
import { workloadBoard } from './boards/workload.js';

const FOLDER = fileURLToPath(new URL('../charts/weir/dashboards', import.meta.url));

const wanted = new Map<string, string>();
for (const board of [overview, serviceMap, workloadBoard, outside, trouble, cost, nodes, health]) {
  const filepath = join(FOLDER, `${board.name}.json`);
  const json = JSON.stringify(buildDashboard(board));
  wanted.set(filepath, await format(json, { ...(await resolveConfig(filepath)), filepath }));
}

const present = readdirSync(FOLDER)
  .filter((file) => file.endsWith('.json'))
  .map((file) => join(FOLDER, file));
for (const path of new Set([...wanted.keys(), ...present])) {
  const fresh = wanted.get(path);
  if (existsSync(path) && readFileSync(path, 'utf8') === fresh) continue;
  if (process.argv.includes('--check')) {
    console.error(`${path} is stale. Run: node --import tsx dashboards/generate.ts`);
    process.exitCode = 1;
  } else if (fresh === undefined) {
    rmSync(path);
  } else {
    writeFileSync(path, fresh);
  }
}
