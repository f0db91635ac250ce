// Writes a repeatable capture of cluster-like traffic. As a command: node --import tsx bench/synth-pcap.ts FILE
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export interface SyntheticOptions {
  readonly packets?: number;
  /** How many there are to draw from. The rarest may never send. */
  readonly flows?: number;
  readonly seconds?: number;
  readonly seed?: number;
}

export interface SyntheticTotals {
  readonly packets: number;
  /** IP bytes. */
  readonly bytes: number;
  /** Those that had a packet. */
  readonly flows: number;
  /** One for each flow and second in which it had a packet. */
  readonly rows: number;
}

const FIRST_SECOND = Date.UTC(2026, 0, 1) / 1000;
const [RECORD_HEADER, ETHERNET, SNAP_LENGTH] = [16, 14, 96];
const [CLIENTS, SERVERS] = [2000, 500];
const SERVER_PORTS = [80, 443, 5432, 6379, 8080, 9092];
/** The simple IMIX: seven small packets to four medium ones and a full one. */
const IP_SIZES = [...Array<number>(7).fill(64), ...Array<number>(4).fill(576), 1500];

/** Marsaglia's xorshift, scaled to lie between 0 and 1. */
function seededRandom(seed: number): () => number {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

interface End {
  readonly host: number;
  readonly port: number;
}

/** Fills a frame but for its lengths. */
function drawFrame(frame: Buffer, ipv6: boolean, udp: boolean, from: End, to: End): void {
  frame.set([2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, ...(ipv6 ? [0x86, 0xdd] : [8, 0])]);
  const protocol = udp ? 17 : 6;
  const prefix = ipv6 ? [0xfd, 0, 2, 0x44, ...Array<number>(10).fill(0)] : [10, 244];
  const pair = (value: number) => [value >> 8, value & 255];
  frame.set(
    [
      ...(ipv6 ? [0x60, 0, 0, 0, 0, 0, protocol, 64] : [0x45, 0, 0, 0, 0, 0, 0, 0, 64, protocol, 0, 0]),
      ...[from, to].flatMap(({ host }) => [...prefix, ...pair(host)]),
      ...[from, to].flatMap(({ port }) => pair(port)),
      ...(udp ? [] : [0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0x10, 0xff, 0xff]),
    ],
    ETHERNET,
  );
}

/** A tenth of the flows are IPv6 and a fifth UDP. Their popularity follows Zipf's law. */
export function writeSyntheticCapture(path: string, options: SyntheticOptions = {}): SyntheticTotals {
  const { packets = 5_000_000, flows = 100_000, seconds = 60, seed = 1 } = options;
  const random = seededRandom(seed);
  const below = (limit: number) => Math.floor(random() * limit);

  const frames = Buffer.alloc(2 * flows * SNAP_LENGTH);
  for (let flow = 0; flow < flows; flow++) {
    const [ipv6, udp] = [random() < 0.1, random() < 0.2];
    const client = { host: 2 + (flow % CLIENTS), port: 32_768 + Math.floor(flow / CLIENTS) };
    const server = { host: 4096 + below(SERVERS), port: SERVER_PORTS[below(SERVER_PORTS.length)] };
    drawFrame(frames.subarray(2 * flow * SNAP_LENGTH), ipv6, udp, client, server);
    drawFrame(frames.subarray((2 * flow + 1) * SNAP_LENGTH), ipv6, udp, server, client);
  }

  const chunk = Buffer.alloc(1 << 20);
  const view = new DataView(chunk.buffer, chunk.byteOffset);
  const drawn = new DataView(frames.buffer, frames.byteOffset);
  chunk.set(new Uint8Array(Uint32Array.of(0xa1b2c3d4, 2 | (4 << 16), 0, 0, SNAP_LENGTH, 1).buffer));
  const lastSecond = new Int32Array(flows).fill(-1);
  let [at, bytes, rows] = [24, 0, 0];
  const fd = openSync(path, 'w');
  try {
    for (let packet = 0; packet < packets; packet++) {
      const flow = Math.floor(Math.exp(random() * Math.log(flows + 1))) - 1;
      const size = IP_SIZES[below(IP_SIZES.length)];
      const captured = Math.min(SNAP_LENGTH, ETHERNET + size);
      const time = (packet * seconds) / packets;
      view.setUint32(at, FIRST_SECOND + Math.floor(time), true);
      view.setUint32(at + 4, (time % 1) * 1e6, true);
      view.setUint32(at + 8, captured, true);
      view.setUint32(at + 12, ETHERNET + size, true);
      const frame = (2 * flow + below(2)) * SNAP_LENGTH;
      // What goes past `captured` is overwritten by the next record.
      for (let i = 0; i < SNAP_LENGTH; i += 4)
        view.setInt32(at + RECORD_HEADER + i, drawn.getInt32(frame + i));
      writeLengths(view, at + RECORD_HEADER + ETHERNET, size);
      if (lastSecond[flow] !== Math.floor(time)) rows++;
      lastSecond[flow] = Math.floor(time);
      bytes += size;
      at += RECORD_HEADER + captured;
      if (at + RECORD_HEADER + SNAP_LENGTH > chunk.length) {
        writeFileSync(fd, chunk.subarray(0, at));
        at = 0;
      }
    }
    writeFileSync(fd, chunk.subarray(0, at));
  } finally {
    closeSync(fd);
  }
  return { packets, bytes, flows: lastSecond.filter((second) => second >= 0).length, rows };
}

function writeLengths(view: DataView, ip: number, size: number): void {
  const ipv6 = view.getUint8(ip) === 0x60;
  const header = ipv6 ? 40 : 20;
  view.setUint16(ip + (ipv6 ? 4 : 2), ipv6 ? size - header : size);
  if (view.getUint8(ip + (ipv6 ? 6 : 9)) === 17) view.setUint16(ip + header + 4, size - header);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  if (process.argv.length !== 3) throw new Error('usage: node --import tsx bench/synth-pcap.ts FILE');
  console.log(JSON.stringify(writeSyntheticCapture(process.argv[2])));
}
