import { grown } from './tuple.js';

/** Which conversation each record of a batch belongs to. The arrays go by record, and serve batch after batch. */
export class Placement {
  /** -1 for an overflow record. */
  slot: Int32Array = new Int32Array(0);
  /** The conversation's end that is the record's far side. */
  farEnd: Int32Array = new Int32Array(0);
  /** The next record of the same conversation, or -1. */
  next: Int32Array = new Int32Array(0);

  makeRoom(records: number): void {
    this.slot = grown(this.slot, records);
    this.farEnd = grown(this.farEnd, records);
    this.next = grown(this.next, records);
  }
}
