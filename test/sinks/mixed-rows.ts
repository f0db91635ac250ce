import { flowBatch, podOf } from '../support/batches.js';

export const ROW_BYTES = 5_000_001_000;
const [client, server] = [podOf('shop', 'web'), podOf('data', 'db')];

/** Rows with traffic both ways, and counters past 32 bits. Every third is of IPv6. */
export function mixed(count) {
  return flowBatch(
    Array.from({ length: count }, (_, i) => ({
      ...(i % 3 === 0 && { clientIp: 'fd00::1', serverIp: 'fd00::2' }),
      ...{ clientPort: 1024 + i, client, server },
      ...{ clientBytes: 5e9, clientPackets: 2 ** 32, serverBytes: 1000, serverPackets: 4 },
    })),
  );
}
