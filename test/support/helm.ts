import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { run, scratchFolder } from './process.js';
import { clusterTool, inProject } from './project.js';

export const CHART = inProject('charts/weir');

export function parseManifest(text) {
  return parseAllDocuments(text)
    .map((document) => document.toJS())
    .filter(Boolean);
}

export function named(objects, kind, name) {
  return objects.find((object) => object.kind === kind && object.metadata.name === name);
}

export function secretData({ data }) {
  return Object.fromEntries(Object.entries(data).map(([key, text]) => [key, atob(text)]));
}

/** Helm with a home of its own. Without a kubeconfig it knows no cluster, not even the user's. */
export async function openHelm(kubeconfig) {
  const program = await clusterTool('helm');
  const home = scratchFolder();
  const env = {
    KUBECONFIG: kubeconfig ?? join(home, 'none'),
    KUBECACHEDIR: home,
    HELM_CACHE_HOME: home,
    HELM_CONFIG_HOME: home,
    HELM_DATA_HOME: home,
  };
  function helm(args, values) {
    if (!values) return run([program, ...args], { env });
    const file = join(home, `${randomUUID()}.json`);
    writeFileSync(file, JSON.stringify(values));
    return helm([...args, '--values', file]);
  }
  const render = async (values, ...flags) =>
    parseManifest(await helm(['template', 'weir', CHART, '--namespace', 'weir', ...flags], values));
  return { helm, render, env };
}
