import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A small file system of its own, which goes when the test process ends. */
export function smallDisk(megabytes) {
  const path = mkdtempSync(join(tmpdir(), 'weir-disk-'));
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${megabytes}m`, 'weir-test', path]);
  process.setMaxListeners(0).on('exit', () => {
    execFileSync('umount', ['--lazy', path]);
    rmdirSync(path);
  });
  const zeros = Buffer.alloc(megabytes << 20);
  const filler = join(path, 'filler');
  return {
    path,
    /** Takes all the room that is left. */
    fill() {
      try {
        writeFileSync(filler, zeros, { flag: 'a' });
      } catch (error) {
        if (error.code !== 'ENOSPC') throw error;
      }
    },
    free: () => rmSync(filler, { force: true }),
    remount: (mode) => execFileSync('mount', ['-o', `remount,${mode}`, path]),
  };
}
