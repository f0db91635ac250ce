// What scripts/try-kernel runs in its guest: meters on one end of a veth pair, held against nftables on the other.
// It is plain JavaScript, since compiling TypeScript takes too long under emulation.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { PORTS, serve, SERVERS } from './traffic.js';

const here = (path) => `${import.meta.dirname}/${path}`;
const sh = (script) => execFileSync('sh', ['-ec', script], { encoding: 'utf8' });
const atLeast = (version) => release().localeCompare(version, 'en', { numeric: true }) >= 0;
const jsonLines = (text) => text.match(/^\{.*\}$/gm)?.map((line) => JSON.parse(line)) ?? [];
const sum = (rows, column) => rows.reduce((total, row) => total + Number(row[column]), 0);

/** With no super-packets, which nftables would count as one. */
function buildNetwork() {
  const counters = (side) =>
    Object.values(PORTS).map(
      (port) => `meta l4proto { tcp, udp } th ${side} ${port} counter comment \\"${port}\\";`,
    );
  sh(`ip netns add client
    ip link add server0 type veth peer name client0 netns client
    ip address add 192.0.2.1/24 dev server0
    ip address add 2001:db8::1/64 dev server0 nodad
    ip link set server0 gso_max_segs 1
    ip link set server0 up
    nft "table inet t { chain in { type filter hook input priority 0; tcp dport ${PORTS.dropped} drop; }; }"`);
  inClient(`ip address add 192.0.2.2/24 dev client0
    ip address add 2001:db8::2/64 dev client0 nodad
    ip link set client0 gso_max_segs 1
    ip link set client0 up
    echo 1 >/proc/sys/net/ipv4/tcp_syn_retries
    nft "table inet t {
      chain in { type filter hook input priority 0; ${counters('sport').join(' ')} }
      chain out { type filter hook output priority 0; ${counters('dport').join(' ')} }
    }"`);
}

const ENTER_CLIENT = '--net=/run/netns/client';
const inClient = (script) =>
  execFileSync('nsenter', [ENTER_CLIENT, 'sh', '-ec', script], { encoding: 'utf8' });

async function startMeter(kind) {
  const capture = kind === 'pcap' ? { source: kind } : { source: 'ebpf', hook: kind };
  const manifest = { apiVersion: 'weir.dev/v1alpha1', kind: 'FlowMeter', metadata: { name: 'cluster' } };
  writeFileSync(`/run/${kind}.json`, JSON.stringify({ ...manifest, spec: { capture } }));
  const flags = ['--config', `/run/${kind}.json`, '--no-store', '--output', 'ndjson', '--listen', 'off'];
  const env = { ...process.env, WEIR_LIBBPF_LOG: '1' };
  const child = spawn(process.execPath, [here('../../bin/weir'), 'run', ...flags], { env });
  const meter = { kind, child, stdout: '', stderr: '', closed: once(child, 'close') };
  child.stdout.on('data', (text) => (meter.stdout += text));
  await new Promise((resolve) => {
    child.once('close', resolve).stderr.on('data', (text) => {
      if ((meter.stderr += text).includes('"msg":"metering"')) resolve();
    });
  });
  console.log(`${kind}: ${meter.stderr.includes('"msg":"metering"') ? 'metering' : 'did not start'}`);
  return meter;
}

/** Each is a title, what Weir says, and what it should. */
function comparisons({ child, stdout, stderr }, counters) {
  const rows = jsonLines(stdout);
  const to = (port) => rows.filter((row) => row.server_port === port);
  const counted = (port, unit) =>
    sum(
      counters.filter(({ comment }) => comment === String(port)).map(({ expr }) => expr.at(-1).counter),
      unit,
    );
  const lastNames = (port) =>
    SERVERS.map((ip) => to(port).findLast((row) => row.server_address === ip)?.server_name);
  const drops = (port) => [
    sum(to(port), 'drops'),
    ...new Set(to(port).flatMap((row) => row.drop_reason || [])),
  ];
  const attempts = SERVERS.length;
  const lostSyns = counted(PORTS.dropped, 'packets');
  return [
    ['exit code', child.exitCode, 0],
    ['losses', jsonLines(stderr).flatMap(({ reason }) => reason ?? []), []],
    ...['bytes', 'packets'].map((unit) => [
      unit,
      Object.values(PORTS).map((port) => sum(to(port), unit)),
      Object.values(PORTS).map((port) => counted(port, unit)),
    ]),
    ['names by DNS', lastNames(PORTS.plain), SERVERS.map(() => 'dns.example')],
    ['names by TLS', lastNames(PORTS.hello), SERVERS.map(() => 'tls.example')],
    ['timed handshakes', to(PORTS.plain).filter((row) => row.rtt_us > 0).length, attempts],
    ['refused', sum(to(PORTS.refused), 'refused'), attempts],
    ['resets', sum(to(PORTS.refused), 'resets'), attempts],
    ['unanswered', sum(to(PORTS.dropped), 'unanswered'), attempts],
    ['retransmits', sum(to(PORTS.dropped), 'retransmits'), lostSyns - attempts],
    ...(atLeast('5.17')
      ? [
          ['drops by a rule', drops(PORTS.dropped), [lostSyns, 'NETFILTER_DROP']],
          ['drops at a closed port', drops(PORTS.refused), [attempts, 'NO_SOCKET']],
        ]
      : [['drops', [...new Set(rows.map((row) => row.drops))], [null]]]),
  ];
}

function report(meter, counters) {
  const results = comparisons(meter, counters).map(([title, found, expected]) => {
    const isRight = isDeepStrictEqual(found, expected);
    const verdict = isRight ? 'ok' : `FAILED, expected ${JSON.stringify(expected)}`;
    console.log(`${meter.kind}: ${title} ${JSON.stringify(found)} ${verdict}`);
    return isRight;
  });
  // The verifier's reason is at the end of its log.
  if (results.includes(false)) console.log(meter.stderr.split('\n').slice(-30).join('\n'));
  return !results.includes(false);
}

if (sh('ip -o link').trim().includes('\n'))
  throw new Error('this changes the network: run scripts/try-kernel');
console.log(`Linux ${release()}`);
const kinds =
  process.argv.length > 2 ? process.argv.slice(2) : [...(atLeast('6.6') ? ['tcx'] : []), 'clsact', 'pcap'];
buildNetwork();
await serve();
const meters = await Promise.all(kinds.map(startMeter));
const client = spawn('nsenter', [ENTER_CLIENT, process.execPath, here('traffic.js')], { stdio: 'inherit' });
const [clientCode] = await once(client, 'close');
for (const { child } of meters) child.kill();
await Promise.all(meters.map(({ closed }) => closed));
const counters = JSON.parse(inClient('nft -j list ruleset')).nftables.flatMap(({ rule }) => rule ?? []);
const verdicts = meters.map((meter) => report(meter, counters));
process.exit(clientCode === 0 && !verdicts.includes(false) ? 0 : 1);
