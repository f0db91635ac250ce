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
import { type Config, type MeterFlags, settingsOf } from './flags.js';
import { fixedPlan, otlpPlans } from './sink-plans.js';
import { StorePlanner } from './store-plan.js';

/** What `run`, `replay` and `demo` set up alike, with no operator to do it for them. */
export interface Standalone {
  readonly directory: Directory;
  readonly settings: AgentSettings;
  readonly plans: SinkPlan[];
  readonly summary: SummarySink | undefined;
  /** Resolves when nobody reads `--output ndjson` any more. */
  readonly readerGone: Promise<void>;
  readonly journal: Journal | undefined;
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

function localStorePlan(
  flags: MeterFlags,
  { retention }: Config,
  settings: AgentSettings,
  { node, log, demo, announce }: Options,
  spool: Spool | undefined,
) {
  const connect = async () => {
    const { defaultDataDir, demoDataDir, openStore } = await import('./store.js');
    const folder = flags.dataDir ?? defaultDataDir(process.env);
    const dataDir = demo ? demoDataDir(folder) : folder;
    if (announce && settings.clickhouse) log.info({ store: settings.clickhouse.url }, 'connecting');
    const database = await openStore({ dataDir, clickhouse: settings.clickhouse, retention }, log);
    if (announce) log.info({ store: database.location }, 'storing');
    return database;
  };
  return new StorePlanner(node, log, spool).plan(settings, connect);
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
    // Invented traffic goes only where a flag sends it.
    const exports = !options.demo || flags.otlp !== undefined;
    const plans = exports
      ? otlpPlans(settings, { node, log, env: process.env, spool, inventoryAge: inventory.age })
      : [];
    if (flags.store) plans.unshift(localStorePlan(flags, config, settings, options, spool));
    const summary = options.wantsSummary ? new SummarySink() : undefined;
    if (summary) plans.push(fixedPlan(summary));
    const ndjson =
      flags.output === 'ndjson' && new (await import('../agent/sinks/ndjson.js')).NdjsonSink(process.stdout);
    if (ndjson) plans.push(fixedPlan(ndjson));
    const readerGone = ndjson ? ndjson.readerGone : new Promise<void>(() => undefined);
    const close = async () => {
      inventory.close?.();
      await spool?.disk?.close();
    };
    return { directory, settings, plans, summary, readerGone, journal, close };
  } catch (error) {
    inventory.close?.();
    throw error;
  }
}
