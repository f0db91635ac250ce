import { Pipeline } from '../agent/pipeline.js';
import { SinkSet } from '../agent/sinks/sink-set.js';
import { FileSource } from '../agent/sources/file.js';
import { loadSpec, type MeterFlags } from './flags.js';
import type { Logging } from './log.js';
import { ProgressLine } from './progress.js';
import { readAhead } from './read-ahead.js';
import { aborted } from './signals.js';
import { setUp } from './standalone.js';

export interface ReplayFlags extends MeterFlags {
  readonly raw?: boolean;
}

/** How many rows are made while the sinks open, and how many take the memory of an empty batch. */
const ROWS_AHEAD = 1 << 17;
const ROWS_A_BATCH = 64;

/** `weir replay`: meters capture files, as fast as the sinks take their rows. */
export async function replay(
  paths: string[],
  flags: ReplayFlags,
  logging: Logging,
  stop: AbortSignal,
): Promise<void> {
  const { log } = logging;
  const raw = flags.raw ?? false;
  const toTerminal = flags.output === 'ndjson' && process.stdout.isTTY;
  const progress = process.stderr.isTTY && !toTerminal ? new ProgressLine(process.stderr) : undefined;
  logging.around = (write) => {
    progress?.clear();
    write();
  };
  const config = await loadSpec(flags, log);
  // A file does not say where it was made, and this host's name would be a guess.
  const node = flags.nodeName ?? '';
  const wantsSummary = flags.output !== 'ndjson' || progress !== undefined;
  const givenUp = new AbortController();
  void aborted(stop).then(() => givenUp.abort());
  const standalone = await setUp(flags, config, { node, log, wantsSummary, replay: givenUp.signal });
  const pipeline = new Pipeline(standalone.directory, standalone.settings, raw);
  // Seconds matter to every other sink, and to leases.
  const byMinute =
    standalone.summary !== undefined && standalone.plans.length === 1 && standalone.directory.isEmpty;
  const followsTcp = !byMinute && standalone.settings.health?.tcp;
  const source = new FileSource(paths, { raw, log, byMinute, followsTcp, names: standalone.settings.names });
  const batches = flags.interface
    ? (await import('../agent/sources/interface-globs.js')).onlyInterfaces(
        source.batches(),
        flags.interface,
        log,
      )
    : source.batches();
  void Promise.race([aborted(stop), standalone.readerGone]).then(() => source.stop());

  const sinks = new SinkSet(log);
  async function* rows() {
    for await (const sightings of batches) yield pipeline.process(sightings, sinks.takeLosses());
  }
  let isCutShort;
  let closed: Promise<void>;
  try {
    // The embedded store takes a while to start. No sink gets a row before all are open.
    for await (const batch of readAhead(rows(), sinks.update(standalone.plans), {
      limit: ROWS_AHEAD,
      weigh: ({ flows, interfaces }) => ROWS_A_BATCH + flows.capacity + interfaces.length,
      stop: () => source.stop(),
    })) {
      sinks.write(batch);
      if (sinks.keepNoBatch) pipeline.recycle(batch);
      progress?.update(source.progress);
      await sinks.room();
    }
    isCutShort = stop.aborted;
  } catch (error) {
    givenUp.abort();
    throw error;
  } finally {
    await standalone.close();
    closed = sinks.close().finally(() => progress?.clear());
    // A sink's failure must not cost the summary of a file that was read, so it is thrown after that.
    await (isCutShort === undefined ? closed : closed.catch(() => undefined));
  }
  if (isCutShort) log.warn('stopped before the end. What had been read is counted');
  const screen = flags.output === 'ndjson' ? process.stderr : process.stdout;
  if (standalone.summary)
    screen.write(standalone.summary.render(screen.columns, byMinute ? source.span : undefined));
  await closed;
}
