import { join } from 'node:path';
import { Directory } from '../agent/enrichment/directory.js';
import type { SinkPlan } from '../agent/sinks/sink-set.js';
import { SummarySink } from '../agent/sinks/summary.js';
import type { Journal } from '../agent/spool/journal.js';
import type { Spool } from '../agent/spool/spool.js';
import type { FlowMeterSpec } from '../model/flow-meter.js';
import type { Log } from '../model/log.js';
import type { AgentSettings } from '../model/settings.js';
import { printable } from '../model/text.js';
import type { EmbeddedDatabase } from '../store/embedded/client.js';
import { type Config, type MeterFlags, settingsOf } from './flags.js';
import type { StorePlace } from './page.js';
import { flaggedSinks } from './sink-flags.js';
import { exportPlans, fixedPlan, type PlanContext } from './sink-plans.js';
import { StorePlanner } from './store-plan.js';

/** What follows from one config. */
export interface InForce {
  readonly spec: FlowMeterSpec;
  readonly settings: AgentSettings;
  readonly plans: SinkPlan[];
  readonly place: StorePlace;
}

/** What `run`, `replay` and `demo` set up alike, with no operator to do it for them. */
export interface Standalone extends InForce {
  readonly directory: Directory;
  readonly isDemo: boolean;
  readonly summary: SummarySink | undefined;
  /** Resolves when nobody reads `--output ndjson` any more. */
  readonly readerGone: Promise<void>;
  readonly journal: Journal | undefined;
  /** The settings and the plans for a changed config, under the same flags. Sinks that did not change stay open. */
  planSinks(config: Config): Promise<InForce>;
  close(): Promise<void>;
}

interface Options {
  readonly node: string;
  readonly log: Log;
  readonly wantsSummary: boolean;
  readonly demo?: boolean;
  /** Whether rows for a server wait on disk. A file can be read again, and the demo's are invented. */
  readonly spools?: boolean;
  /** Whether to log where the store is. */
  readonly announce?: boolean;
  /** Given by a replay. It ends the wait for a last scrape. */
  readonly replay?: AbortSignal;
}

interface Inventory {
  readonly age?: () => number;
  readonly close?: () => void;
}

async function fillDirectory(
  directory: Directory,
  flags: MeterFlags,
  spec: FlowMeterSpec,
  log: Log,
): Promise<Inventory> {
  const { podLabels } = spec;
  if (flags.kubeconfig !== undefined) {
    const { followCluster } = await import('../operator/inventory/follow.js');
    const onChange = directory.apply.bind(directory);
    return followCluster({ kubeconfig: flags.kubeconfig, podLabels, log, onChange });
  }
  if (flags.inventory === undefined) return {};
  const [{ loadObjects }, { recordsFromObjects }] = await Promise.all([
    import('./inventory-file.js'),
    import('../operator/inventory/snapshot.js'),
  ]);
  const objects = await loadObjects(flags.inventory);
  const put = recordsFromObjects(objects, podLabels);
  if (put.length === 0)
    log.warn(`${printable(flags.inventory)} holds no pod, Service or node, so it names nothing`);
  directory.apply({ replace: true, put, remove: [] });
  return {};
}

async function dataDirOf({ dataDir }: MeterFlags, { demo }: Options): Promise<string> {
  const { defaultDataDir, demoDataDir } = await import('./store.js');
  const folder = dataDir ?? defaultDataDir(process.env);
  return demo ? demoDataDir(folder) : folder;
}

const NO_STORE = {
  absent:
    'this Weir keeps no rows in ClickHouse, which the page reads. Start it without --no-store, and with chdb or --clickhouse.',
};

async function placeOf(
  flags: MeterFlags,
  { clickhouse }: AgentSettings,
  options: Options,
): Promise<StorePlace> {
  return clickhouse ? { clickhouse } : { dataDir: await dataDirOf(flags, options) };
}

/** With SQLite to keep the rows, the embedded engine may be missing. */
function wantsStore(flags: MeterFlags, { clickhouse, sqlite }: AgentSettings, log: Log): boolean {
  if (!flags.store || clickhouse || !sqlite) return flags.store;
  try {
    import.meta.resolve('chdb');
    return true;
  } catch {
    log.info('chdb is not installed, so rows are kept only in SQLite');
    return false;
  }
}

function localStorePlan(
  store: StorePlanner,
  flags: MeterFlags,
  retention: Config['retention'],
  settings: AgentSettings,
  options: Options,
): SinkPlan {
  const { log, announce } = options;
  const connect = async () => {
    const { openStore } = await import('./store.js');
    const dataDir = await dataDirOf(flags, options);
    if (announce && settings.clickhouse) log.info({ store: settings.clickhouse.url }, 'connecting');
    const database = await openStore({ dataDir, clickhouse: settings.clickhouse, retention }, log);
    if (announce) log.info({ store: database.location }, 'storing');
    return database;
  };
  if (!options.replay || settings.clickhouse) return store.plan(settings, connect, retention);
  const open = async () => {
    const [database, { BulkSink }] = await Promise.all([connect(), import('../agent/sinks/bulk.js')]);
    // With no server given, that is what `connect` opens.
    return new BulkSink(database as EmbeddedDatabase, { log });
  };
  return { key: 'clickhouse', open };
}

/** The sinks that this command takes of the settings. */
function exported(flags: MeterFlags, settings: AgentSettings, { demo, replay }: Options) {
  // Invented traffic goes only where a flag sends it.
  if (demo) return { clusterName: settings.clusterName, ...flaggedSinks(flags, settings) };
  // A cluster's manifest must not leave a replay waiting to be scraped.
  return replay && flags.prometheus === undefined ? { ...settings, prometheus: undefined } : settings;
}

async function openSpool(
  flags: MeterFlags,
  directory: Directory,
  log: Log,
): Promise<{ spool?: Spool; journal?: Journal }> {
  const [{ defaultDataDir }, { Spool }, { Journal }] = await Promise.all([
    import('./store.js'),
    import('../agent/spool/spool.js'),
    import('../agent/spool/journal.js'),
  ]);
  const spool = new Spool({ log, path: join(defaultDataDir(process.env), 'spool') });
  // Only with a live inventory are ticks held.
  const holds = flags.kubeconfig !== undefined;
  return { spool, journal: holds && spool.disk ? new Journal(spool.disk, directory) : undefined };
}

export async function setUp(flags: MeterFlags, config: Config, options: Options): Promise<Standalone> {
  const { node, log } = options;
  const { spec } = config;
  const directory = new Directory(node);
  const inventory = await fillDirectory(directory, flags, spec, log);
  try {
    const { nodes } = directory.index;
    if (node !== '' && nodes.size > 0 && !nodes.has(node)) {
      log.warn(
        `the inventory has no node ${printable(node)}, so all that is seen here is counted. Give --node-name`,
      );
    }
    const settings = await settingsOf(spec, flags, process.env);
    const spools = options.spools && flags.store && settings.clickhouse !== undefined;
    const { spool, journal } = spools ? await openSpool(flags, directory, log) : {};
    const summary = options.wantsSummary ? new SummarySink() : undefined;
    const ndjson =
      flags.output === 'ndjson' && new (await import('../agent/sinks/ndjson.js')).NdjsonSink(process.stdout);
    const store = new StorePlanner(node, log, spool);
    const context: PlanContext = {
      node,
      log,
      // Or an `OTEL_*` variable would export the demo.
      env:
        options.demo && flags.otlp === undefined
          ? { ...process.env, OTEL_METRICS_EXPORTER: 'none' }
          : process.env,
      spool,
      inventoryAge: inventory.age,
      folder: () => dataDirOf(flags, options),
      replay: options.replay,
    };
    const inForce = async ({ spec, retention }: Config, settings: AgentSettings): Promise<InForce> => {
      const stores = wantsStore(flags, settings, log);
      const plans = [
        ...(stores ? [localStorePlan(store, flags, retention, settings, options)] : []),
        ...exportPlans(exported(flags, settings, options), context),
        ...[summary, ndjson].flatMap((sink) => (sink ? fixedPlan(sink) : [])),
      ];
      return { spec, settings, plans, place: stores ? await placeOf(flags, settings, options) : NO_STORE };
    };
    const planSinks = async (changed: Config) =>
      inForce(changed, await settingsOf(changed.spec, flags, process.env));
    const first = await inForce(config, settings);
    const readerGone = ndjson ? ndjson.readerGone : new Promise<void>(() => undefined);
    const close = async () => {
      inventory.close?.();
      await spool?.disk?.close();
    };
    return {
      ...first,
      directory,
      isDemo: options.demo ?? false,
      summary,
      readerGone,
      journal,
      planSinks,
      close,
    };
  } catch (error) {
    inventory.close?.();
    throw error;
  }
}
