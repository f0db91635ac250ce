const MAX_SPARES = 8;
/** A smaller buffer is cheaper to make than to keep. */
const SMALL = 32 << 10;

/**
 * Lends large buffers. A few new megabytes each second would have V8 collect its whole heap every other second, which
 * costs more than counting does. It keeps only what suits the latest need, so the memory of a burst goes again.
 */
export class BufferPool {
  private spares: ArrayBuffer[] = [];

  /** At least that large, and with any content. */
  take(bytes: number): ArrayBuffer {
    for (let spare; (spare = this.spares.pop());) {
      if (spare.byteLength >= bytes && spare.byteLength <= 2 * bytes) return spare;
    }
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
