import type { FlowBatch } from '../model/flow-batch.js';
import { type Host, NO_HOST } from '../model/host.js';
import type { Loss } from '../model/loss.js';
import type { AgentSettings } from '../model/settings.js';
import { SIGHTING_BYTES, type SightingBatch } from '../model/sighting.js';
import { Attribution } from './attribution/attribution.js';
import type { Directory } from './enrichment/directory.js';
import { Enrichment } from './enrichment/enrichment.js';
import { IgnoreList } from './enrichment/ignore-list.js';

/** One loss for each reason. */
function summed(losses: readonly Loss[]): Loss[] {
  const sums = new Map<string, Loss>();
  for (const { reason, count, packets, bytes } of losses) {
    const sum = sums.get(reason) ?? { count: 0, packets: 0, bytes: 0 };
    sums.set(reason, {
      reason,
      count: sum.count + count,
      packets: sum.packets + packets,
      bytes: sum.bytes + bytes,
    });
  }
  return [...sums.values()];
}

/** From sightings to named rows: attribution, then enrichment. It has no clock, so a replay drives it too. */
export class Pipeline {
  private readonly attribution: Attribution;
  private readonly enrichment: Enrichment;
  private ignored: IgnoreList;

  constructor(
    private readonly directory: Directory,
    private settings: AgentSettings,
    raw = false,
  ) {
    this.attribution = new Attribution(directory, settings.capture.maxFlows, raw);
    this.enrichment = new Enrichment(directory);
    this.ignored = new IgnoreList(settings.capture.ignore);
  }

  configure(settings: AgentSettings): void {
    this.settings = settings;
    this.attribution.maxFlows = settings.capture.maxFlows;
    this.ignored = new IgnoreList(settings.capture.ignore);
  }

  /** Takes a tick's conntrack events, before its sightings. */
  translate(events: ArrayBuffer): Loss[] {
    return this.attribution.translate(events);
  }

  /** `losses` are added to the batch's own. */
  process(batch: SightingBatch, losses: readonly Loss[] = [], host: Host = NO_HOST): FlowBatch {
    const { directory } = this;
    const { node } = directory;
    const { time } = batch;
    directory.setHost(host);
    const amongPeers = directory.ownCoverage !== undefined || directory.index.nodes.has(node);
    const rows = this.enrichment.begin(time, batch.records.byteLength / SIGHTING_BYTES, this.ignored);
    const counted = this.attribution.count(
      batch,
      { node, amongPeers, tunnelPorts: host.tunnelPorts },
      this.enrichment.add,
    );
    return {
      time,
      cluster: this.settings.clusterName,
      node,
      flows: rows,
      interfaces: counted.interfaces,
      losses: summed([...losses, ...batch.losses, ...counted.losses]),
    };
  }
}
