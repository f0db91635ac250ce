import { messageOf } from '../../model/errors.js';
import type { Log } from '../../model/log.js';
import { type Api, hasStatus } from '../kubernetes/api.js';
import { type Fields, fields, list, text } from '../kubernetes/fields.js';
import { Watch } from '../kubernetes/watch.js';
import { AGENT } from '../names.js';
import { Task } from '../task.js';

/** What should be there: a manifest, no DaemonSet of ours, or whatever is there now. */
export type WantedDaemonSet = object | 'none' | 'as it is';

/** Keeps the agents' DaemonSet as it is wanted. */
export class DaemonSet {
  readonly #path: string;
  readonly #watch: Watch;
  readonly #task: Task;
  #wanted: WantedDaemonSet = 'as it is';
  #live: Fields | undefined;
  #applied: { manifest: string; revision: string } | undefined;

  constructor(
    private readonly api: Api,
    namespace: string,
    private readonly log: Log,
    onChange: () => void,
  ) {
    const path = `/apis/apps/v1/namespaces/${namespace}/daemonsets`;
    this.#path = `${path}/${AGENT}`;
    this.#task = new Task('DaemonSet', () => this.#reconcile(), log, onChange);
    const onPut = (object: Fields) => {
      this.#live = object;
      this.#task.poke();
    };
    const onRemove = (uid: string) => {
      if (fields(this.#live?.metadata).uid === uid) this.#live = undefined;
      this.#task.poke();
    };
    this.#watch = new Watch(api, { path, fieldSelector: `metadata.name=${AGENT}`, onPut, onRemove }, log);
  }

  get problem(): string | undefined {
    return this.#task.problem;
  }

  /** Whether what is wanted has been applied. */
  get applied(): boolean {
    return this.#applied?.manifest === JSON.stringify(this.#wanted);
  }

  /** How many pods Kubernetes wants; undefined until its controller has seen the present spec. */
  get desired(): number | undefined {
    const { observedGeneration, desiredNumberScheduled } = fields(this.#live?.status);
    const seen =
      observedGeneration !== undefined && observedGeneration === fields(this.#live?.metadata).generation;
    return seen ? Number(desiredNumberScheduled) : undefined;
  }

  want(wanted: WantedDaemonSet): void {
    this.#wanted = wanted;
    this.#task.poke();
  }

  close(): void {
    this.#watch.close();
    this.#task.close();
  }

  async #reconcile(): Promise<void> {
    const wanted = this.#wanted;
    if (wanted === 'as it is') return;
    if (wanted === 'none') return this.#remove();
    if (this.applied && this.#applied?.revision === revisionOf(this.#live)) return;
    try {
      const revision = revisionOf(await this.api.apply(this.#path, wanted));
      if (revision !== this.#applied?.revision) this.log.info(`applied the DaemonSet ${AGENT}`);
      this.#applied = { manifest: JSON.stringify(wanted), revision };
    } catch (error) {
      throw new Error(`cannot apply the DaemonSet ${AGENT}: ${messageOf(error)}`, { cause: error });
    }
  }

  /** The garbage collector would too, later. One that was orphaned on purpose has no owner, and stays. */
  async #remove(): Promise<void> {
    const { ownerReferences, uid, resourceVersion, deletionTimestamp } = fields(this.#live?.metadata);
    if (deletionTimestamp || !list(ownerReferences).some((owner) => fields(owner).kind === 'FlowMeter'))
      return;
    try {
      const body = { preconditions: { uid, resourceVersion }, propagationPolicy: 'Background' };
      await this.api.call(this.#path, { method: 'DELETE', body });
      this.log.info(`deleted the DaemonSet ${AGENT}, as there is no FlowMeter; stored data is kept`);
    } catch (error) {
      if (!hasStatus(error, 404, 409)) throw error;
    }
  }
}

/** Changes with the spec and the owner, but not with the status. */
function revisionOf(daemonSet: Fields | undefined): string {
  const { uid, generation, ownerReferences } = fields(daemonSet?.metadata);
  return [
    text(uid),
    Number(generation),
    ...list(ownerReferences).map((owner) => text(fields(owner).uid)),
  ].join();
}
