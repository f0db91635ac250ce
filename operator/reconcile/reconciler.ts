import type { FlowMeterSpec, FlowMeterStatus } from '../../model/flow-meter.js';
import type { Log } from '../../model/log.js';
import { agentSettings, retentionOf } from '../../model/resolve.js';
import type { AgentSettings } from '../../model/settings.js';
import type { Agents } from '../feed/agents.js';
import type { Inventory } from '../inventory/inventory.js';
import type { Api } from '../kubernetes/api.js';
import type { Fields } from '../kubernetes/fields.js';
import { Watch } from '../kubernetes/watch.js';
import { agentManifest, type AgentProgram, wantsAgent } from './agent-manifest.js';
import { capabilitiesFor } from './capabilities.js';
import { Credentials, type Login } from './credentials.js';
import { DaemonSet } from './daemon-set.js';
import { chooseActive, FLOW_METERS, type FlowMeter, readFlowMeter } from './flow-meters.js';
import { StatusWriter } from './status-writer.js';
import { activeStatus, type Fault, refusedStatus } from './status.js';
import { Store } from './store.js';

export interface ReconcilerOptions {
  readonly api: Api;
  readonly namespace: string;
  readonly program: AgentProgram;
  readonly inventory: Inventory;
  readonly agents: Agents;
  readonly log: Log;
  /** The operator's own, for the status. */
  readonly warnings: () => string[];
  /** Any node's settings may have changed. */
  readonly onSettings: () => void;
}

/** Makes the cluster what its FlowMeter says. Each part retries by itself, so none holds up another. */
export class Reconciler {
  /** Resolves once the FlowMeters have been read. Nothing is written before `start`. */
  readonly listed: Promise<void>;
  readonly #meters = new Map<string, FlowMeter>();
  readonly #watch: Watch;
  readonly #daemonSet: DaemonSet;
  readonly #credentials: Credentials;
  readonly #store: Store;
  readonly #status: StatusWriter;
  #active: FlowMeter | undefined;
  /** What agents are given. It outlasts an invalid spec and a deletion: until their pods stop, they keep it too. */
  #inForce: { generation: number; spec: FlowMeterSpec; login: Login } | undefined;
  #started = false;
  #catchingUp = true;

  constructor(private readonly options: ReconcilerOptions) {
    const { api, namespace, log } = options;
    const onChange = () => this.refreshStatus();
    this.#status = new StatusWriter(api, () => this.#statuses(), log);
    this.#daemonSet = new DaemonSet(api, namespace, log, onChange);
    this.#store = new Store(log, onChange);
    this.#credentials = new Credentials(api, namespace, log, () => this.#reconcile());
    const onPut = (object: Fields) => {
      const meter = readFlowMeter(object);
      const before = this.#meters.get(meter.uid);
      this.#meters.set(meter.uid, meter);
      if (meter.generation === before?.generation && meter.deleting === before.deleting) onChange();
      else this.#reconcile();
    };
    const onRemove = (uid: string) => {
      this.#meters.delete(uid);
      this.#reconcile();
    };
    this.#watch = new Watch(api, { path: FLOW_METERS, onPut, onRemove }, log);
    this.listed = this.#watch.listed;
  }

  /** Why the FlowMeters cannot be read. */
  get problem(): Error | undefined {
    return this.#watch.problem;
  }

  start(): void {
    this.#started = true;
    this.#reconcile();
  }

  /** Agents have had time to find this operator, so from now on one that is not here is missing. */
  stopExpectingAgents(): void {
    this.#catchingUp = false;
    this.refreshStatus();
  }

  settings(node: string): { generation: number; settings: AgentSettings } | undefined {
    if (!this.#inForce) return undefined;
    const { generation, spec, login } = this.#inForce;
    const labels = this.options.inventory.nodes.get(node)?.labels ?? {};
    return { generation, settings: agentSettings(spec, labels, login) };
  }

  refreshStatus(): void {
    if (this.#started) this.#status.poke();
  }

  close(): void {
    this.#started = false;
    for (const part of [this.#watch, this.#daemonSet, this.#credentials, this.#store, this.#status])
      part.close();
  }

  #reconcile(): void {
    if (!this.#started) return;
    this.refreshStatus();
    const meter = (this.#active = chooseActive([...this.#meters.values()], this.#active?.uid));
    if (!meter?.spec) {
      this.#daemonSet.want(this.#meters.size === 0 ? 'none' : 'as it is');
      this.#credentials.want(undefined);
      this.#store.want(undefined);
      return;
    }
    const { spec, generation } = meter;
    this.#daemonSet.want(agentManifest(meter, spec.agent, this.options.program, capabilitiesFor(spec)));
    this.options.inventory.choosePodLabels(spec.podLabels);
    this.#credentials.want(spec.clickhouse?.credentialsSecret);
    const { login } = this.#credentials;
    const lacksLogin = spec.clickhouse?.credentialsSecret !== undefined && login?.password === undefined;
    const settings = lacksLogin ? undefined : agentSettings(spec, {}, login).clickhouse;
    this.#store.want(settings && { settings, retention: retentionOf(spec) });
    if (!login) return;
    this.#inForce = { generation, spec, login };
    this.options.onSettings();
  }

  #statuses(): [FlowMeter, FlowMeterStatus][] {
    const living = [...this.#meters.values()].filter(({ deleting }) => !deleting);
    return living.map((meter) => [meter, this.#statusOf(meter, new Date())]);
  }

  #statusOf(meter: FlowMeter, now: Date): FlowMeterStatus {
    const { spec } = meter;
    if (meter.uid !== this.#active?.uid) {
      const message = `A cluster has one FlowMeter, and that is "${this.#active?.name ?? ''}". Edit it, and delete this one.`;
      return refusedStatus(meter, { reason: 'Ignored', message }, now);
    }
    if (!spec) {
      const message = `${meter.specProblem ?? ''}. Running agents keep their settings. Is the CRD of this operator's version?`;
      return refusedStatus(meter, { reason: 'InvalidSpec', message }, now);
    }
    const { inventory, agents, warnings } = this.options;
    const nodes = inventory.nodes.all().filter((node) => wantsAgent(spec.agent, node));
    const observed = {
      daemonSet: this.#daemonSetFault(),
      store: spec.clickhouse && this.#storeFault(),
      nodes: nodes.map(({ name }) => name),
      desired: this.#daemonSet.desired,
      reports: agents.reports(),
      warnings: warnings(),
    };
    const status = activeStatus(meter, observed, now);
    this.#catchingUp &&= isRestartBlip(meter, status);
    return this.#catchingUp ? meter.status : status;
  }

  #daemonSetFault(): Fault | undefined {
    const { problem, applied } = this.#daemonSet;
    if (problem !== undefined) return { reason: 'DaemonSetRefused', message: problem };
    return applied ? undefined : { reason: 'Pending', message: 'The DaemonSet is being applied.' };
  }

  #storeFault(): Fault | undefined {
    const [secret, store] = [this.#credentials.problem, this.#store.problem];
    if (secret !== undefined) return { reason: 'SecretUnusable', message: secret };
    if (store !== undefined) return { reason: 'StoreFailing', message: store };
    return this.#store.pending ? { reason: 'Pending', message: 'ClickHouse is being prepared.' } : undefined;
  }
}

/** A FlowMeter that was ready stays so while a new operator catches up, unless something really fails. */
function isRestartBlip({ status: before, generation }: FlowMeter, after: FlowMeterStatus): boolean {
  const [was, is] = [before, after].map(({ conditions }) => conditions?.find(({ type }) => type === 'Ready'));
  const waiting = is?.reason === 'Pending' || is?.reason === 'AgentsMissing';
  return waiting && was?.status === 'True' && before.observedGeneration === generation;
}
