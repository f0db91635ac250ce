import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { KubeConfig } from '@kubernetes/client-node';
import { messageOf, UserError } from '../../model/errors.js';

export interface KubeconfigChoice {
  readonly kubeconfig?: string;
  readonly context?: string;
}

/**
 * Follows kubectl: the file given, else those of `KUBECONFIG`, else `~/.kube/config`, else the pod's account. The
 * library's own merging fails on a missing file or a repeated name, and lets the last file choose the context.
 */
export function loadKubeconfig(choice: KubeconfigChoice, env: NodeJS.ProcessEnv): KubeConfig {
  const listed = env.KUBECONFIG?.split(delimiter).filter(Boolean) ?? [];
  const sought = listed.length > 0 ? listed : [join(env.HOME || homedir(), '.kube', 'config')];
  const files = choice.kubeconfig === undefined ? sought.filter(existsSync) : [choice.kubeconfig];
  const config = new KubeConfig();
  if (files.length === 0) {
    if (listed.length > 0 || !env.KUBERNETES_SERVICE_HOST || choice.context !== undefined)
      throw new UserError(`there is no kubeconfig at ${sought.join(' or ')}. Give --kubeconfig FILE.`);
    config.loadFromCluster();
    return config;
  }
  // Where several files have a name, a look-up finds the first.
  const parts = files.map(read);
  const contexts = parts.flatMap((part) => part.contexts);
  const currentContext = choice.context ?? parts.find((part) => part.currentContext)?.currentContext;
  if (!contexts.some(({ name }) => name === currentContext)) {
    const names = [...new Set(contexts.map(({ name }) => name))].join(', ');
    throw new UserError(
      `the kubeconfig has no ${currentContext ? `context "${currentContext}"` : 'current context'}. ` +
        (names ? `Give --context with one of: ${names}.` : 'Give another with --kubeconfig FILE.'),
    );
  }
  config.loadFromOptions({
    clusters: parts.flatMap((part) => part.clusters),
    users: parts.flatMap((part) => part.users),
    contexts,
    currentContext,
  });
  return config;
}

function read(file: string): KubeConfig {
  const part = new KubeConfig();
  try {
    // One broken entry must not bar the other contexts.
    part.loadFromString(decode(readFileSync(file)), { onInvalidEntry: 'filter' });
    part.makePathsAbsolute(dirname(file));
  } catch (error) {
    // kubectl takes an empty file for one with no entries.
    if (error instanceof TypeError) return new KubeConfig();
    // A YAML error goes on to quote the file, credentials and all.
    throw new UserError(`cannot read the kubeconfig ${file}: ${messageOf(error).split('\n')[0]}`);
  }
  return part;
}

/** kubectl also reads UTF-16, which PowerShell's `>` writes. */
function decode(bytes: Buffer): string {
  const mark = bytes.subarray(0, 2).toString('hex');
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8').decode(bytes);
}
