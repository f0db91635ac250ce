// Installs some of the project's packages into FOLDER/node_modules, as the lock file pins them. `npm ci` can
// leave out chdb's 540 MB only together with every optional package, and esbuild's program is one of those.
// Usage: node scripts/install-locked.js FOLDER [PACKAGE...]    With no PACKAGE: all of `dependencies`.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const [folder, ...names] = process.argv.slice(2);
const project = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));
const ranges = { ...project.dependencies, ...project.devDependencies, ...project.optionalDependencies };
const dependencies = names.length
  ? Object.fromEntries(names.map((name) => [name, ranges[name]]))
  : project.dependencies;

mkdirSync(folder, { recursive: true });
writeFileSync(join(folder, 'package.json'), JSON.stringify({ name: project.name, dependencies }));
copyFileSync(new URL('../package-lock.json', import.meta.url), join(folder, 'package-lock.json'));

// An npm that runs this as a script passes its own flags down, in the environment.
const overrides = ['--global=false', '--location=project', '--dry-run=false', '--package-lock'];
const quiet = ['--no-audit', '--no-fund', '--no-update-notifier', '--loglevel=error'];
const { status, error } = spawnSync(
  'npm',
  ['ci', '--prefix', resolve(folder), '--ignore-scripts', '--include=optional', ...overrides, ...quiet],
  { stdio: ['ignore', 2, 2] },
);
if (error) throw error;
process.exitCode = status ?? 1;
