import { cpSync } from 'node:fs';
import { join, relative } from 'node:path';
import { run, scratchFolder } from '../support/process.js';
import { inProject } from '../support/project.js';

const UNTRACKED = ['.git', 'node_modules', 'build', 'dist'];

/** A git repository of the project as it is on disk, with nothing installed or built. */
export async function freshClone() {
  const folder = join(scratchFolder(), 'weir');
  const filter = (path) => !UNTRACKED.includes(relative(inProject(''), path));
  cpSync(inProject(''), folder, { recursive: true, filter });
  const git = ['git', '-C', folder, '-c', 'user.name=test', '-c', 'user.email=test@localhost'];
  await run([...git, 'init', '--quiet']);
  await run([...git, 'add', '--all']);
  await run([...git, 'commit', '--quiet', '--no-gpg-sign', '--no-verify', '--message', 'Test']);
  return folder;
}
