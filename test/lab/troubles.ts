// Faults to put into a lab, and the kernel's own counts of what they did.
let made = 0;

/** Has nftables drop what matches at a hook of the host. Gives a function that reads how many it has dropped. */
export async function dropAt(host, hook, match) {
  const table = `inet trouble${made++}`;
  await host.sh(
    `nft 'table ${table} { chain trouble { type filter hook ${hook} priority 0; ${match} counter drop; }; }'`,
  );
  return async () => {
    const { nftables } = JSON.parse(await host.sh(`nft -j list table ${table}`));
    return nftables.find(({ rule }) => rule).rule.expr.at(-2).counter.packets;
  };
}

/** For `dropAt`: every seventh packet with data. */
export const EVERY_SEVENTH = 'meta length > 200 numgen inc mod 7 == 3';

/** The segments that the TCP of these hosts has sent again. */
export async function retransmittedBy(...hosts) {
  const counts = await Promise.all(hosts.map((host) => host.sh('nstat -asz TcpRetransSegs')));
  return counts.reduce((sum, text) => sum + Number(/TcpRetransSegs\s+(\d+)/.exec(text)[1]), 0);
}

/** The host's own measure, in microseconds, for its connection from that port. Before any data it is the handshake's. */
export async function roundTripOf(host, family, fromPort) {
  const text = await host.sh(`ss -${family} -Htin sport = :${fromPort}`);
  return 1000 * Number(/\brtt:([\d.]+)/.exec(text)[1]);
}
