import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Pcap from 'pcap';
import { messageOf, UserError } from '../../model/errors.js';

export type PcapPackage = { -readonly [Name in keyof typeof Pcap]: (typeof Pcap)[Name] };

/** The package `pcap`: as scripts/build-pcap built it for this Node, else as npm did, else built now. */
export function loadPcap(): PcapPackage {
  const require = createRequire(import.meta.url);
  const root = dirname(require.resolve('#package'));
  const built = join(root, 'build', `pcap-${process.versions.modules}`);
  if (!existsSync(built)) {
    try {
      return require('pcap') as PcapPackage;
    } catch {
      build(join(root, 'scripts', 'build-pcap'));
    }
  }
  try {
    return require(built) as PcapPackage;
  } catch (error) {
    const cause = messageOf(error).split('\n')[0];
    throw new UserError(`cannot load the package pcap: ${cause}. Delete ${built}, and try again.`);
  }
}

function build(script: string): void {
  if (!existsSync(script))
    throw new UserError("this image lacks the package pcap. Build it on a base that has Node's headers.");
  const env = { ...process.env, WEIR_NODE: process.execPath };
  const { status, stderr, error } = spawnSync(script, { env, encoding: 'utf8', maxBuffer: 64 << 20 });
  if (status === 0) return;
  const cause = error?.message ?? stderr.trim().split('\n').at(-1) ?? '';
  throw new UserError(`capturing needs the package pcap, which is not built: ${cause}`);
}
