import { join } from 'node:path';
import { run, scratchFolder } from '../support/process.js';

/** `npm run` exports its settings, and they would steer the npm under test. A user's shell has none of them. */
const OUTSIDE_NPM = [
  'env',
  ...Object.keys(process.env)
    .filter((name) => /^npm_/.test(name) && !/registry|proxy|cafile|cache|userconfig/.test(name))
    .flatMap((name) => ['-u', name]),
];

const FLAGS = ['--prefer-offline', '--no-audit', '--no-fund'];

/** Gives a function that makes command lines of that major version of npm, whichever this machine has. */
export async function npmOfVersion(major) {
  const folder = scratchFolder();
  await run([...OUTSIDE_NPM, 'npm', 'install', '--prefix', folder, ...FLAGS, `npm@${major}`]);
  const path = `PATH=${join(folder, 'node_modules/.bin')}:${process.env.PATH}`;
  return (...args) => [...OUTSIDE_NPM, path, 'npm', ...args, ...FLAGS];
}
