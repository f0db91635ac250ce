import { isDeepStrictEqual } from 'node:util';
import type { FlowMeterSpec } from '../../model/flow-meter.js';
import type { Log } from '../../model/log.js';
import { agentSettings, retentionOf } from '../../model/resolve.js';
import type { AgentSettings } from '../../model/settings.js';
import type { Inventory } from '../inventory/inventory.js';
import type { Api } from '../kubernetes/api.js';
import type { Fields } from '../kubernetes/fields.js';
import { Watch } from '../kubernetes/watch.js';
import { AUTHORITY, Credentials, type Login, PASSWORD } from './credentials.js';
import { chooseActive, FLOW_METERS, type FlowMeter, isIgnored, readFlowMeter } from './flow-meters.js';
import { nextFlushSeconds } from './flush-pace.js';
import type { WantedStore } from './store.js';

export interface IntentOptions {
  readonly api: Api;
  readonly namespace: string;
  readonly inventory: Inventory;
  readonly log: Log;
  /** Any node's settings may have changed. */
  readonly onSettings: () => void;
  /** What is wanted may have changed. */
  readonly onChange: () => void;
  /** Only a FlowMeter's status has. */
  readonly onStatus: () => void;
}

/** What the FlowMeters and their Secrets ask for. Every replica keeps it, and it writes nothing. */
export class Intent {
  /** Resolves once the FlowMeters, and the Secrets that they name, have been asked for. */
  readonly known: Promise<void>;
  readonly #meters = new Map<string, FlowMeter>();
  readonly #watch: Watch;
  readonly #password: Credentials;
  readonly #authority: Credentials;
  #activeUid: string | undefined;
  /** What agents are given. It outlasts an invalid spec and a deletion: until their pods stop, they keep it too. */
  #inForce: { generation: number; spec: FlowMeterSpec; login: Login } | undefined;
  #flushSeconds = 1;
  #onKnown: (() => void) | undefined;

  constructor(private readonly options: IntentOptions) {
    const { api, namespace, log, onStatus } = options;
    this.#password = new Credentials(api, namespace, PASSWORD, log, () => this.#update());
    this.#authority = new Credentials(api, namespace, AUTHORITY, log, () => this.#update());
    const onPut = (object: Fields) => {
      const meter = readFlowMeter(object);
      const before = this.#meters.get(meter.uid);
      this.#meters.set(meter.uid, meter);
      const same = meter.generation === before?.generation && meter.deleting === before.deleting;
      if (same && isIgnored(meter) === isIgnored(before)) onStatus();
      else this.#update();
    };
    const onRemove = (uid: string) => {
      this.#meters.delete(uid);
      this.#update();
    };
    this.#watch = new Watch(api, { path: FLOW_METERS, onPut, onRemove }, log);
    this.known = new Promise((resolve) => {
      void this.#watch.listed.then(() => {
        this.#onKnown = resolve;
        this.#update();
      });
    });
  }

  /** Why the FlowMeters cannot be read. */
  get problem(): Error | undefined {
    return this.#watch.problem;
  }

  get secretProblem(): string | undefined {
    return this.#password.problem ?? this.#authority.problem;
  }

  /** The FlowMeter that counts. */
  get active(): FlowMeter | undefined {
    return this.#meters.get(this.#activeUid ?? '');
  }

  meters(): FlowMeter[] {
    return [...this.#meters.values()];
  }

  settings(node: string): { generation: number; settings: AgentSettings } | undefined {
    if (!this.#inForce) return undefined;
    const { generation, spec, login } = this.#inForce;
    const labels = this.options.inventory.nodes.get(node)?.labels ?? {};
    return {
      generation,
      settings: { ...agentSettings(spec, labels, login), flushSeconds: this.#flushSeconds },
    };
  }

  /** Undefined with no ClickHouse, and until its Secrets have been read. */
  store(): WantedStore | undefined {
    const spec = this.active?.spec;
    if (!spec || this.#password.lacking || this.#authority.lacking) return undefined;
    const settings = agentSettings(spec, {}, this.#login()).clickhouse;
    return settings && { settings, retention: retentionOf(spec) };
  }

  /** Call when a node may have come or gone. */
  countNodes(): void {
    const before = this.#flushSeconds;
    this.#flushSeconds = nextFlushSeconds(before, this.options.inventory.nodes.size);
    if (this.#flushSeconds !== before) this.options.onSettings();
  }

  close(): void {
    for (const part of [this.#watch, this.#password, this.#authority]) part.close();
  }

  #login(): Login | undefined {
    const [password, authority] = [this.#password.login, this.#authority.login];
    return password && authority && { ...password, ...authority };
  }

  #update(): void {
    if (!this.#onKnown) return;
    const meter = chooseActive(this.meters(), this.#activeUid);
    const spec = meter?.spec;
    this.#activeUid = meter?.uid;
    this.#password.want(spec?.clickhouse?.credentialsSecret);
    this.#authority.want(spec?.clickhouse?.caSecret);
    const login = this.#login();
    if (spec) this.options.inventory.choosePodLabels(spec.podLabels);
    const next = spec && login && { generation: meter.generation, spec, login };
    if (next && !isDeepStrictEqual(next, this.#inForce)) {
      this.#inForce = next;
      this.options.onSettings();
    }
    if (login) this.#onKnown();
    this.options.onChange();
  }
}
