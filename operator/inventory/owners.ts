import type { Owner, Pod } from './objects.js';
import { SetMap } from './set-map.js';

export interface Workload {
  readonly workload: string;
  readonly workloadKind: string;
}

/** Owner references can form a ring. */
const MAX_DEPTH = 8;
const WEEK = 7 * 86_400;

/** Who controls whom, among pods and the built-in workloads. */
export class Owners {
  readonly #controllers = new Map<string, Owner | undefined>();
  readonly #dependents = new SetMap<string, string>();

  /** True if that is news. */
  set(uid: string, controller: Owner | undefined): boolean {
    if (this.#controllers.has(uid) && this.#controllers.get(uid)?.uid === controller?.uid) return false;
    this.delete(uid);
    this.#controllers.set(uid, controller);
    if (controller) this.#dependents.add(controller.uid, uid);
    return true;
  }

  delete(uid: string): void {
    const controller = this.#controllers.get(uid);
    if (controller) this.#dependents.delete(controller.uid, uid);
    this.#controllers.delete(uid);
  }

  /** Any one thing that it controls. */
  anyBelow(uid: string): string | undefined {
    for (const dependent of this.#dependents.get(uid)) return dependent;
    return undefined;
  }

  below(uid: string): Set<string> {
    const found = new Set(this.#dependents.get(uid));
    for (const parent of found) for (const child of this.#dependents.get(parent)) found.add(child);
    return found;
  }

  workloadOf(pod: Pod): Workload {
    let top = pod.owner;
    if (!top) return { workload: pod.name, workloadKind: 'Pod' };
    if (!this.#controllers.has(top.uid)) return inferWorkload(pod, top);
    for (let depth = 0; depth < MAX_DEPTH; depth++) top = this.#controllers.get(top.uid) ?? top;
    return { workload: top.name, workloadKind: top.kind };
  }
}

/** With the owner itself not at hand, only the names that Kubernetes' own controllers give are trusted. */
function inferWorkload(pod: Pod, { kind, name }: Owner): Workload {
  const [, stem = '', suffix = ''] = /^(.+)-([^-]+)$/.exec(name) ?? [];
  if (kind === 'ReplicaSet' && suffix === pod.labels['pod-template-hash']) {
    return { workload: stem, workloadKind: 'Deployment' };
  }
  // A CronJob's Job ends in the minute it was due. A date or a build number is nowhere near the pod's birth.
  const sinceDue = pod.created - Number(suffix) * 60;
  if (kind === 'Job' && /^\d{8}$/.test(suffix) && sinceDue >= -60 && sinceDue < WEEK) {
    return { workload: stem, workloadKind: 'CronJob' };
  }
  return { workload: name, workloadKind: kind };
}
