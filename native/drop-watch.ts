import { type Addon, type Handle, loadAddon } from './addon.js';

type WatchHandle = Handle<'drops'>;

export interface TakenDrops {
  /** Notes of model/sighting.ts, of any seconds. */
  readonly records: ArrayBuffer;
  /** Packets that found no room since the last call. */
  readonly missed: number;
}

interface DropAddon extends Addon {
  makeDropWatch(): WatchHandle;
  startDropWatch(watch: WatchHandle): Promise<string[]>;
  countDropReason(watch: WatchHandle, reason: number): void;
  meterDrops(watch: WatchHandle, index: number, on: boolean): void;
  takeDrops(watch: WatchHandle, keepFrom: number, keepTo: number): TakenDrops;
}

/** Counts the packets that Linux drops at the interfaces that it is told to meter. */
export class DropWatch {
  private constructor(
    private readonly addon: DropAddon,
    private readonly handle: WatchHandle,
    /** The running kernel's names, by its numbers. Empty where it has none. */
    readonly reasons: readonly string[],
  ) {}

  /** It counts only the reasons whose names pass `isLoss`. */
  static async open(isLoss: (name: string, all: readonly string[]) => boolean): Promise<DropWatch> {
    const addon = loadAddon() as DropAddon;
    const handle = addon.makeDropWatch();
    const reasons = (await addon.startDropWatch(handle)).map((name) =>
      name.replace(/^SKB_(DROP_REASON_)?/, ''),
    );
    for (const [reason, name] of reasons.entries())
      if (name !== '' && isLoss(name, reasons)) addon.countDropReason(handle, reason);
    return new DropWatch(addon, handle, reasons);
  }

  meter(index: number, on: boolean): void {
    this.addon.meterDrops(this.handle, index, on);
  }

  /** Those of all seconds but these two and the ones between. */
  take(keepFrom: number, keepTo: number): TakenDrops {
    return this.addon.takeDrops(this.handle, keepFrom, keepTo);
  }

  close(): void {
    this.addon.close(this.handle);
  }
}
