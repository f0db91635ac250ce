const MAX_SPARES = 8;
/** Traffic comes in bursts, so memory that is far too large is kept for so many uses in a row. */
export const PATIENCE = 30;
/** A smaller buffer is cheaper to make than to keep. */
const SMALL = 32 << 10;

/**
 * Lends large buffers. A few new megabytes each second would have V8 collect its whole heap every other second, which
 * costs more than counting does.
 */
export class BufferPool {
  private readonly spares: ArrayBuffer[] = [];
  private oversized = 0;

  /** At least that large, and with any content. */
  take(bytes: number): ArrayBuffer {
    const { spares } = this;
    this.oversized = spares.some(({ byteLength }) => byteLength > 2 * bytes) ? this.oversized + 1 : 0;
    if (this.oversized > PATIENCE) spares.length = 0;
    for (let spare; bytes >= SMALL && (spare = spares.pop()); ) if (spare.byteLength >= bytes) return spare;
    return Buffer.allocUnsafeSlow(bytes < SMALL ? bytes : bytes + Math.floor(bytes / 8)).buffer;
  }

  /** Gives what returns the buffer, once. From then on nothing may read or write it. */
  lend(buffer: ArrayBuffer): () => void {
    let lent: ArrayBuffer | undefined = buffer;
    return () => {
      if (lent && lent.byteLength >= SMALL && this.spares.length < MAX_SPARES) this.spares.push(lent);
      lent = undefined;
    };
  }
}
