// Bulk TCP between two pods of one node, with offloads on, under each meter and under none.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Host } from '../test/lab/host.js';
import { run, start } from '../test/support/process.js';
import { METERS } from './meters.js';
import { DRAIN_MS, Node } from './node.js';
import { verdict } from './operator.js';
import { interleave, median, printRows, spread } from './rounds.js';

const ROUNDS = 201;
const TARGET = 0.97;
const TURN_BYTES = '200M';
const [CLIENT, SERVER] = ['10.244.1.2', '10.244.1.3'];

/** Two pods that the node routes between, by a table of their own: every lane has the same addresses. */
async function laneOf(node, name, table) {
  const pods = await Promise.all([Host.create('client'), Host.create('server')]);
  const veths = [`${name}-c`, `${name}-s`];
  for (const [i, pod] of pods.entries()) {
    const address = [CLIENT, SERVER][i];
    await pod.sh('nft flush ruleset; sysctl -q net.ipv6.conf.default.disable_ipv6=1');
    await node.host.sh(`
      ip link add ${veths[i]} address 02:00:00:00:00:01 up type veth peer name eth0 address 02:00:00:00:00:02 netns ${pod.namespace}
      ip -n ${pod.namespace} link set eth0 up
      ip neigh add ${address} lladdr 02:00:00:00:00:02 dev ${veths[i]}
      ip route add ${address} dev ${veths[i]} table ${table}
      ip rule add iif ${veths[i]} table ${table}`);
    await pod.sh(`
      ip addr add ${address}/24 dev eth0
      ip neigh add ${[SERVER, CLIENT][i]} lladdr 02:00:00:00:00:01 dev eth0`);
  }
  const server = node.keep(start(['iperf3', '--server', '--forceflush', '--bind', SERVER], pods[1]));
  await server.says(/listening/);
  node.keep({ stop: () => Promise.all(pods.map((pod) => pod.remove())) });
  return {
    veths,
    async turn() {
      const report = await run(
        ['iperf3', '--client', SERVER, '--bytes', TURN_BYTES, '--affinity', '0,1', '--json'],
        pods[0],
      );
      return JSON.parse(report).end.sum_received.bits_per_second / 1e9;
    },
    /** By the kernel's counters, which take a super-packet for one: all but 66 bytes of headers in each. */
    async payload() {
      const [{ stats64 }] = JSON.parse(await node.host.sh(`ip -j -s link show ${veths[0]}`));
      return stats64.rx.bytes - 66 * stats64.rx.packets;
    },
  };
}

export function throughput() {
  return Node.with(async (node) => {
    await node.host.sh('sysctl -q net.ipv4.ip_forward=1');
    const names = ['none', 'tc', 'nfpcapd', 'ebpf', 'pcap'];
    const [lanes, agents] = [{}, {}];
    for (const [i, name] of names.entries()) {
      const { veths } = (lanes[name] = await laneOf(node, name, 100 + i));
      if (name === 'ebpf' || name === 'pcap') agents[name] = await node.agent(name, veths);
      else for (const veth of name === 'tc' ? veths : veths.slice(0, 1)) await METERS[name].start(node, veth);
    }
    const turns = Object.fromEntries(names.map((name) => [name, lanes[name].turn]));
    await interleave(3, turns);
    const rates = await interleave(ROUNDS, turns);
    await sleep(DRAIN_MS);
    for (const [name, { finish, database }] of Object.entries(agents)) {
      assert.deepEqual((await finish()).losses, []);
      const sql = `SELECT sum(client_bytes) - 52 * sum(client_packets) AS payload FROM ${database}.flows`;
      assert.deepEqual(await node.clickhouse.query(sql), [{ payload: await lanes[name].payload() }]);
    }

    const share = (name) => median(rates[name].map((rate, round) => rate / rates.none[round]));
    const met = share('ebpf') >= TARGET;
    printRows(
      `Bulk TCP between two pods, offloads on, median of ${ROUNDS}`,
      names.map((name) => [
        METERS[name].label,
        spread(rates[name], 1, 'Gbit/s'),
        `${(100 * share(name)).toFixed(1)}%${name === 'ebpf' ? `; ${verdict(met, `${100 * TARGET}%`)}` : ''}`,
      ]),
    );
    return met;
  });
}
