import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { run, start } from '../support/process.js';

/** A folder of the image cache, made if it must be. */
export function cacheFolder(name) {
  const cache =
    process.env.WEIR_TEST_CACHE ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'weir-test');
  const folder = join(cache, 'images', name);
  mkdirSync(folder, { recursive: true });
  return folder;
}

/** The command line of `buildah`, for `start`. In a mount namespace, a killed build leaves nothing mounted. */
export function buildahCommand(args) {
  const store = ['--root', cacheFolder('store'), '--runroot', cacheFolder('state')];
  return ['unshare', '--mount', 'env', 'BUILDAH_ISOLATION=chroot', 'buildah', ...store, ...args];
}

/** Runs buildah on the tests' own image store, and gives its output. Takes the options of `run`. */
export function buildah(args, options) {
  return run(buildahCommand(args), options);
}

/** Every image in the store, with those that only cache a layer: `{ id, names }`. */
export async function storedImages() {
  const images = JSON.parse(await buildah(['images', '--all', '--json'])) ?? [];
  return images.map(({ id, names }) => ({ id, names: names ?? [] }));
}

/** Runs `work` while no other process does under that name. The lock goes with this process, if it dies. */
export async function exclusively(name, work) {
  const holder = start(['flock', join(cacheFolder('locks'), name), 'sh', '-c', 'echo held && exec cat'], {
    keepStdin: true,
  });
  await Promise.race([once(holder.child.stdout, 'data'), holder.exited]);
  if (!holder.stdout) throw new Error(`cannot lock the image cache:\n${holder.stderr}`);
  try {
    return await work();
  } finally {
    holder.child.stdin.end();
    await holder.exited;
  }
}

/** Makes an image of one folder. `config` is flags of `buildah config`. */
export async function imageOfFolder(folder, name, config) {
  const container = (await buildah(['from', 'scratch'])).trim();
  try {
    await buildah(['add', '--quiet', container, folder, '/']);
    await buildah(['config', ...config, container]);
    await buildah(['commit', '--quiet', container, name]);
  } finally {
    await buildah(['rm', container]);
  }
}
