import assert from 'node:assert/strict';
import { sum } from '../lab/talks.js';

/** The packets hold each end's part of a talk exactly once, by nftables' counters in the senders. */
export async function assertWhole(packets, talk) {
  const ends = [
    [await talk.client.sent(), talk.fromPort, [talk.fromPort]],
    [await talk.server.sent(), talk.port, [talk.port, talk.dial.port]],
  ];
  for (const { family, transport } of talk.variants) {
    for (const [sent, port, seenAs] of ends) {
      const truth = sent(family, transport, port);
      const own = packets.filter(
        (packet) =>
          packet.family === family && packet.transport === transport && seenAs.includes(packet.fromPort),
      );
      assert.ok(truth.packets >= talk.shape.rounds);
      assert.deepEqual(
        { packets: own.length, bytes: sum(own, 'bytes') },
        truth,
        `${transport}${family} from ${port}`,
      );
    }
  }
}
