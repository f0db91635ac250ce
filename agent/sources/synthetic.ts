import { currentSecond } from '../../model/clock.js';
import { NO_HOST } from '../../model/host.js';
import type { Collected, FlowSource, Machine } from './source.js';
import type { SyntheticCluster } from './synthetic-cluster.js';

/** After a pause or a clock step, no more seconds than this are made up for. */
const MAX_CATCH_UP = 10;

/** Plays a synthetic cluster by the wall clock. It is a machine and its only source at once. */
export class SyntheticMachine implements Machine, FlowSource {
  readonly name = 'synthetic';
  readonly host = NO_HOST;
  readonly interfaces = ['synthetic'];
  readonly warnings = [];
  readonly problems = [];
  private next = currentSecond() - 1;
  private translations: Uint8Array[] = [];

  constructor(private readonly cluster: SyntheticCluster) {}

  openSource(): Promise<FlowSource> {
    return Promise.resolve(this);
  }

  select(): Promise<void> {
    return Promise.resolve();
  }

  collect(): Collected {
    const openSecond = currentSecond();
    const batches = [];
    for (let time = Math.max(this.next, openSecond - MAX_CATCH_UP); time < openSecond; time++) {
      batches.push(this.cluster.second(time));
      this.translations.push(new Uint8Array(this.cluster.translations(time)));
    }
    this.next = openSecond;
    return { batches, openSecond, losses: [] };
  }

  takeTranslations(): ReturnType<Machine['takeTranslations']> {
    return { events: new Uint8Array(Buffer.concat(this.translations.splice(0))).buffer, losses: [] };
  }

  finish(): Promise<void> {
    return Promise.resolve();
  }

  close(): void {
    this.translations = [];
  }
}
