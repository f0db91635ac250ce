import { wantsCluster } from '../cluster.js';
import type { CaptureFlags } from './flags.js';

export async function capture(words: string[], flags: CaptureFlags): Promise<void> {
  // A reader of the messages that has gone must not keep the PacketCapture from being deleted.
  process.stderr.on('error', () => {});
  const { namespace, allNamespaces, selector, from, keep } = flags;
  if (wantsCluster(flags) || (namespace ?? allNamespaces ?? selector ?? from ?? keep) !== undefined)
    await (await import('./of-pods.js')).capturePods(words, flags);
  else await (await import('./of-host.js')).captureHost(words, flags);
}
