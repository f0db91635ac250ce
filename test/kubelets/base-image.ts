import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, scratchFolder } from '../support/process.js';
import { imageOfFolder, storedImages } from './image-store.js';

/** Stands in for node:24-bookworm-slim, so that the tests pull no image. An edit of this file renames it. */
export const BASE = `localhost/weir-base:${createHash('sha256')
  .update(readFileSync(new URL(import.meta.url)))
  .digest('hex')
  .slice(0, 12)}`;

const NODE = `node-linux-${process.arch}`;
const PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/** Sets Debian up as its slim images are: no manuals, no kept downloads, no sync after each file. */
async function slim(root) {
  const unwanted = ['usr/share/doc', 'usr/share/man', 'usr/share/info', 'usr/share/locale'];
  for (const path of [...unwanted, 'var/cache/apt', 'var/lib/apt/lists', 'dev']) {
    rmSync(join(root, path), { recursive: true, force: true });
    mkdirSync(join(root, path));
  }
  const dpkg = ['force-unsafe-io', ...unwanted.map((path) => `path-exclude /${path}/*`)];
  writeFileSync(join(root, 'etc/dpkg/dpkg.cfg.d/slim'), `${dpkg.join('\n')}\n`);
  const apt = [
    'APT::Keep-Downloaded-Packages "false";',
    'Dir::Cache::pkgcache "";',
    'Dir::Cache::srcpkgcache "";',
    'Acquire::Languages "none";',
    'Acquire::Retries "3";',
    // A machine that is served by a snapshot of the archive says so in these.
    await run(['apt-config', 'dump', 'Acquire::Check-Valid-Until', 'Acquire::Check-Date']),
  ];
  writeFileSync(join(root, 'etc/apt/apt.conf.d/slim'), apt.join('\n'));
}

/** Makes `BASE` if the store lacks it: Debian 12 from debootstrap, Node 24 and npm from the npm registry. */
export async function makeBase() {
  if ((await storedImages()).some(({ names }) => names.includes(BASE))) return;
  const folder = scratchFolder();
  const root = join(folder, 'root');
  await Promise.all([
    // It reports failures on stdout, and mounts /proc in the new root.
    run(['unshare', '--mount', 'sh', '-c', 'exec debootstrap --variant=minbase bookworm "$0" >&2', root]),
    run(['npm', 'install', '--prefix', folder, '--ignore-scripts', '--no-audit', `${NODE}@24`, 'npm@11']),
  ]);
  await slim(root);
  const local = join(root, 'usr/local');
  cpSync(join(folder, 'node_modules', NODE, 'bin/node'), join(local, 'bin/node'));
  cpSync(join(folder, 'node_modules', NODE, 'include'), join(local, 'include'), { recursive: true });
  cpSync(join(folder, 'node_modules/npm'), join(local, 'lib/node_modules/npm'), { recursive: true });
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(local, 'bin/npm'));
  await imageOfFolder(root, BASE, ['--env', `PATH=${PATH}`, '--cmd', 'node']);
}
