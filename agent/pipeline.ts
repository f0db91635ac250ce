import type { FlowBatch } from '../model/flow-batch.js';
import { type Host, NO_HOST } from '../model/host.js';
import { type Loss, summed } from '../model/loss.js';
import type { AgentSettings } from '../model/settings.js';
import { SIGHTING_WORDS, type SightingBatch, wordsOf } from '../model/sighting.js';
import { Attribution } from './attribution/attribution.js';
import { Directory } from './enrichment/directory.js';
import { Enrichment } from './enrichment/enrichment.js';
import { IgnoreList } from './enrichment/ignore-list.js';

export type PipelineSettings = Pick<AgentSettings, 'clusterName' | 'capture'>;

/** The `cluster` of invented rows. */
const SYNTHETIC = 'synthetic';

/** From sightings to named rows: attribution, then enrichment. It has no clock, so a replay drives it too. */
export class Pipeline {
  private readonly attribution: Attribution;
  private readonly enrichment: Enrichment;
  private ignored: IgnoreList;
  /** For synthetic traffic, which must neither take real names nor leave anything among real conversations. */
  private apart: Pipeline | undefined;

  constructor(
    private readonly directory: Directory,
    public settings: PipelineSettings,
    raw = false,
  ) {
    this.attribution = new Attribution(directory, settings.capture.maxFlows, raw);
    this.enrichment = new Enrichment(directory);
    this.ignored = new IgnoreList(settings.capture.ignore);
  }

  configure(settings: PipelineSettings): void {
    this.settings = settings;
    this.attribution.maxFlows = settings.capture.maxFlows;
    this.ignored = new IgnoreList(settings.capture.ignore);
  }

  /** Takes a tick's conntrack events, before its sightings. */
  translate(events: ArrayBuffer): Loss[] {
    return this.attribution.translate(events);
  }

  /** Events that would teach another pipeline what this one has learnt from conntrack. */
  translations(): ArrayBuffer {
    return this.attribution.translations();
  }

  /** Takes back a batch that nobody reads any more. */
  recycle({ flows }: FlowBatch): void {
    this.enrichment.recycle(flows);
  }

  /** `losses` are added to the batch's own. */
  process(batch: SightingBatch, losses: readonly Loss[] = [], host: Host = NO_HOST): FlowBatch {
    const { invented, ...sightings } = batch;
    if (invented) {
      if (!this.apart) {
        this.apart = new Pipeline(new Directory(this.directory.node), this.settings);
        this.apart.directory.apply({ replace: true, put: invented.inventory, remove: [] });
      }
      this.apart.configure({ ...this.settings, clusterName: SYNTHETIC });
      this.apart.translate(invented.translations);
      return this.apart.process(sightings, losses);
    }
    const { directory } = this;
    const { node } = directory;
    const { time } = batch;
    directory.setHost(host);
    const amongPeers = directory.ownCoverage !== undefined || directory.index.nodes.has(node);
    const rows = this.enrichment.begin(time, wordsOf(batch).length / SIGHTING_WORDS, this.ignored);
    rows.hasTcpFlags = ![...batch.interfaces.values()].some(({ isTable }) => isTable);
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
