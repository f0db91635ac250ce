// PacketCaptures in a lab: a real API server, two replicas of the operator with an agent each, and tshark.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, readlinkSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { assertWhole } from '../capture/talks.js';
import { Lab } from '../lab/lab.js';
import { settle, Talk } from '../lab/talks.js';
import { startOperator } from '../support/operator.js';
import { freePort, run, scratchFolder, start } from '../support/process.js';
import { clusterTool } from '../support/project.js';
import { packetsIn } from '../support/tshark.js';
import { eventually } from '../support/wait.js';
import { startWeir, WEIR } from '../support/weir.js';
import { startCluster } from './lab-cluster.js';

const CAPTURES = '/apis/weir.dev/v1alpha1/namespaces/shop/packetcaptures';

/** The chart's Service, and what a controller would make of its pods. */
async function serveReplicas(kubernetes, replicas) {
  const { host } = kubernetes;
  const metadata = { name: 'weir-operator', namespace: 'weir' };
  const targets = await Promise.all(
    replicas.map(async (replica) => {
      const { name, uid } = (await replica.showPod({ ready: true })).metadata;
      const targetRef = { kind: 'Pod', namespace: 'weir', name, uid };
      return { targetRef, ports: [{ name: 'feed', port: replica.feedPort }] };
    }),
  );
  const subsets = targets.map(({ targetRef, ports }) => ({ addresses: [{ ip: host, targetRef }], ports }));
  await kubernetes.apply([
    { apiVersion: 'v1', kind: 'Service', metadata, spec: { ports: [{ name: 'feed', port: 9412 }] } },
    { apiVersion: 'v1', kind: 'Endpoints', metadata, subsets },
    ...targets.map(({ targetRef, ports }) => ({
      apiVersion: 'discovery.k8s.io/v1',
      kind: 'EndpointSlice',
      metadata: {
        name: targetRef.name,
        namespace: 'weir',
        labels: { 'kubernetes.io/service-name': metadata.name },
      },
      addressType: 'IPv4',
      endpoints: [{ addresses: [host], targetRef, conditions: { ready: true } }],
      ports,
    })),
  ]);
}

/** A kubeconfig with the chart's roles: for capturing in one namespace, and unless told otherwise, for downloading. */
async function userOf(kubernetes, name, namespace, { download = true } = {}) {
  const group = 'rbac.authorization.k8s.io';
  const binding = (home, kind, role) => ({
    apiVersion: `${group}/v1`,
    kind: 'RoleBinding',
    metadata: { name, namespace: home },
    roleRef: { apiGroup: group, kind, name: role },
    subjects: [{ kind: 'ServiceAccount', name, namespace }],
  });
  await kubernetes.apply([
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata: { name, namespace } },
    binding(namespace, 'ClusterRole', 'weir-capture'),
    ...(download ? [binding('weir', 'Role', 'weir-capture-download')] : []),
  ]);
  const token = await kubernetes.createToken(namespace, name);
  return { token, kubeconfig: kubernetes.writeKubeconfig({ token }) };
}

test('packets on demand', async (t) => {
  const lab = await Lab.build({
    vxlan: 8472,
    nodes: { node1: ['web', 'teller', 'vault'], node2: ['db'] },
    services: { orders: { backend: 'db', port: 80, targetPort: 7201 } },
  });
  t.after(() => lab.remove());
  const { node1, node2, web, teller, vault, db } = lab.hosts;
  const cluster = await startCluster(t, lab);
  const { kubernetes, operator } = cluster;
  const { request, namespace } = kubernetes;
  const page = `127.0.0.1:${await freePort()}`;
  const second = await startOperator(kubernetes, { name: 'weir-operator-1', flags: ['--page-listen', page] });
  t.after(() => second.stop('SIGKILL'));
  await serveReplicas(kubernetes, [operator, second]);
  // The same label in both namespaces.
  const labels = { watched: 'yes' };
  const webPod = await cluster.addPod(web, { labels });
  await cluster.addPod(db, { labels });
  await cluster.addPod(teller, { namespace: 'bank', labels });
  await cluster.addPod(vault, { labels: { watched: 'no' } });
  await cluster.addPod(web, { name: 'host-1', labels, hostNetwork: true, addresses: [node1.addresses[4]] });
  await cluster.configure();

  const folder = scratchFolder();
  async function startAgent(node, replica) {
    const args = [...(await replica.agentArgs(node.name)), '--spool-dir', join(folder, node.name)];
    const agent = startWeir(args, { namespace: node.namespace, env: { WEIR_HOST_IP: node.addresses[4] } });
    t.after(() => agent.stop('SIGKILL'));
    await agent.says(/"msg":"metering"/);
    return agent;
  }
  const [agent1, agent2, developer, banker, half] = await Promise.all([
    startAgent(node1, operator),
    startAgent(node2, second),
    userOf(kubernetes, 'developer', 'shop'),
    userOf(kubernetes, 'banker', 'bank'),
    userOf(kubernetes, 'half', 'shop', { download: false }),
  ]);
  const childrenOf = ({ pid }) =>
    readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [];
  const processesOf = (agent) =>
    childrenOf(agent).filter((pid) =>
      readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('capture-process'),
    );
  const filesOf = ({ pid }) =>
    readdirSync(`/proc/${pid}/fd`).filter((fd) => {
      try {
        return /\/capture-/.test(readlinkSync(`/proc/${pid}/fd/${fd}`));
      } catch {
        return false; // closed since
      }
    });

  symlinkSync(WEIR, join(folder, 'kubectl-weir'));
  const kubectl = await clusterTool('kubectl');
  let files = 0;
  /** `kubectl weir capture -n shop ... -w -`, into a file. */
  function plugin(args, user = developer) {
    const file = join(folder, `${files++}.pcapng`);
    const command = [
      'sh',
      '-c',
      'exec "$@" >"$0"',
      file,
      kubectl,
      'weir',
      'capture',
      '-n',
      'shop',
      ...args,
      '-w',
      '-',
    ];
    const env = { PATH: `${folder}:${process.env.PATH}`, KUBECONFIG: user.kubeconfig };
    return Object.assign(start(command, { namespace, env }), { file });
  }
  async function saved(running) {
    const { code, stderr } = await running.exited;
    assert.equal(code, 0, stderr);
    return packetsIn(running.file);
  }
  async function fails(running, message) {
    const { code, stderr } = await running.exited;
    assert.match(stderr, message);
    assert.equal(code, 1);
  }
  const make = (name, spec) =>
    request('POST', CAPTURES, {
      apiVersion: 'weir.dev/v1alpha1',
      kind: 'PacketCapture',
      metadata: { name },
      spec,
    });
  const remove = (name) => request('DELETE', `${CAPTURES}/${name}`);
  const becomes = (name, phase, message = /./) =>
    eventually(async () => {
      const { status } = await request('GET', `${CAPTURES}/${name}`);
      assert.equal(status.phase, phase, status.message);
      assert.match(status.message, message);
      return status;
    });
  async function allow(packetCapture) {
    await cluster.configure({ packetCapture });
    const { generation } = (await request('GET', '/apis/weir.dev/v1alpha1/flowmeters/cluster')).metadata;
    await eventually(async () => {
      const { status, observedGeneration } = await cluster.condition('Ready');
      return status === 'True' && observedGeneration === generation;
    });
  }
  const metrics = () =>
    run(['curl', '-qsS', '--noproxy', '*', `${operator.healthUrl}/metrics`], { namespace });
  const isOf = (host) => (packet) => [packet.from, packet.to].includes(host.addresses[packet.family]);

  await t.test('it is off until the FlowMeter allows it, and one made before never starts', async () => {
    await make('early', { podName: 'web-1' });
    await fails(plugin(['web-1']), /refused\. Captures are off\. Set spec\.packetCapture\.enabled/);
    await allow({ enabled: true, maxConcurrent: 3 });
    await becomes('early', 'Refused');
    assert.deepEqual([processesOf(agent1), filesOf(agent1)], [[], []]);
    await remove('early');
  });

  await t.test("tshark opens a capture, which has all of its pods' packets and no other pod's", async () => {
    await make('both', { podSelector: { matchLabels: labels }, duration: '10m' });
    const one = plugin(['web-1', '--duration', '10m']);
    // It would let everything through if it were joined to the pod's own filter without care.
    const wide = plugin(['pod/web-1', '--duration', '10m', 'udp', 'or', 'not', 'udp']);
    const both = plugin(['--from', 'both']);
    const readers = [one, wide, both];
    await Promise.all(readers.map((reader) => reader.says(/Capturing \d pod/)));

    const across = new Talk({ client: web, server: db, port: 7201, dial: lab.services.orders });
    const near = new Talk({ client: teller, server: web, port: 7202 });
    const others = [
      new Talk({ client: teller, server: vault, port: 7203 }),
      new Talk({ client: node1, server: vault, port: 7204 }),
      new Talk({ client: node2, server: node1, port: 7205 }),
      new Talk({ client: vault, server: lab.hosts.outside, port: 7206 }),
    ];
    await Promise.all([across, near, ...others].map((talk) => talk.run()));
    await settle();
    // While it still runs.
    await eventually(async () => assertWhole(await packetsIn(one.file), across));
    for (const reader of readers) reader.child.kill('SIGINT');

    for (const packets of [await saved(one), await saved(wide)]) {
      assert.deepEqual(
        packets.filter((packet) => !isOf(web)(packet)),
        [],
      );
      for (const talk of [across, near]) await assertWhole(packets, talk);
    }
    const packets = await saved(both);
    assert.deepEqual(new Set(packets.map(({ place }) => place)), new Set(['shop/web-1', 'shop/db-1']));
    for (const host of [web, db]) {
      const own = packets.filter(({ place }) => place === `shop/${host.name}-1`);
      assert.deepEqual(
        own.filter((packet) => !isOf(host)(packet)),
        [],
      );
      await assertWhole(own, across);
    }
    const { items } = await request('GET', CAPTURES);
    const left = items.map(({ metadata }) => [metadata.name, metadata.annotations]);
    assert.deepEqual(left, [['both', undefined]], 'the command takes away what it made');
    assert.match(await metrics(), /^weir_operator_packet_captures\{phase="Running"\} 1$/m);
  });

  await t.test("a replica's page lists it, as its status has it", () =>
    eventually(async () => {
      const url = `http://${page}/api/v1/captures`;
      const { captures } = JSON.parse(await run(['curl', '-qsS', '--noproxy', '*', url], { namespace }));
      const { metadata, status } = await request('GET', `${CAPTURES}/both`);
      assert.ok(status.packets > 0);
      assert.deepEqual(captures, [
        {
          ...{ namespace: 'shop', name: 'both', pods: ['db-1', 'web-1'] },
          ...{ phase: 'Running', message: 'Capturing 2 pods.' },
          ...{ packets: status.packets, bytes: status.bytes, dropped: 0 },
          created: Date.parse(metadata.creationTimestamp) / 1000,
          expiry: Date.parse(status.expiryTime) / 1000,
        },
      ]);
    }),
  );

  const afterKill = new Talk({ client: web, server: db, port: 7207 });
  await t.test('a killed capture says so', async () => {
    await eventually(() => processesOf(agent1).length === 1);
    process.kill(Number(processesOf(agent1)[0]), 'SIGKILL');
    await becomes('both', 'Running', /On node1: the capture's process ended with SIGKILL/);
    await afterKill.run();
  });

  await t.test('a file is given only to who may patch its PacketCapture', async () => {
    await Promise.all([
      fails(
        plugin(['--from', 'both'], banker),
        /may not get the PacketCapture shop\/both\. Ask for the ClusterRole/,
      ),
      fails(plugin(['--from', 'both'], half), /Ask for the Role weir-capture-download in namespace weir/),
    ]);
    const { uid } = (await request('GET', `${CAPTURES}/both`)).metadata;
    const curl = ['curl', '-qsS', '--noproxy', '*', '--cacert', operator.caFile, '-w', ' %{http_code}'];
    const url = `${operator.feedUrl}/v1/captures/${uid}/node1/0`;
    assert.match(await run([...curl, url], { namespace }), /no ticket.* 403$/);
    assert.match(await metrics(), /^weir_operator_capture_reads_refused_total [1-9]/m);
    await remove('both');
    await eventually(() => filesOf(agent1).length + filesOf(agent2).length === 0);
  });

  await t.test('what is out of bounds is refused with its reason', async () => {
    await cluster.addPod(vault, { name: 'stale-1' });
    const cases = [
      [{ podName: 'teller-1' }, 'Refused', /namespace shop has no pod named teller-1/],
      [{ podName: 'host-1' }, 'Refused', /has hostNetwork/],
      [{ podName: 'stale-1' }, 'Refused', /Another pod claims the address of stale-1/],
      [{ podName: 'web-1', duration: '11m' }, 'Refused', /maxDuration\. Ask for at most 10m/],
      [{ podName: 'web-1', maxSize: '1Gi' }, 'Refused', /maxSize\. Ask for at most 100Mi/],
      [{ podName: 'web-1', filter: 'udp) or (tcp' }, 'Refused', /parentheses do not match/],
      [{ podName: 'web-1', filter: 'prot 80' }, 'Failed', /the filter is wrong: .*syntax error/],
    ];
    await Promise.all(
      cases.map(async ([spec, phase, message], i) => {
        await make(`wrong-${i}`, spec);
        await becomes(`wrong-${i}`, phase, message);
      }),
    );
    await eventually(() => filesOf(agent1).length === 0); // a failure takes no place
    await assert.rejects(make('none', {}), /either podName or podSelector/);
    const change = request('PATCH', `${CAPTURES}/wrong-0`, { spec: { podName: 'web-1' } });
    await assert.rejects(change, /cannot be changed/);
  });

  await t.test('the filter and the size hold, and a finished file is read whole and in order', async () => {
    const sized = plugin(['-l', 'watched=yes', '--max-size', '2M', '--keep', '-f', 'udp port 7208']);
    await sized.says(/Capturing 2 pods/);
    await new Talk({ client: web, server: db, port: 7208, rounds: 300 }).run();
    const live = await saved(sized);
    assert.match(sized.stderr, new RegExp(`Wrote ${live.length.toLocaleString('en')} packets.*size limit`));
    const again = plugin(['--from', /PacketCapture (\S+)\./.exec(sized.stderr)[1]]);
    const packets = await saved(again);
    const { size } = statSync(again.file);
    assert.ok(size <= 2e6 && size > 2e6 - 3000, String(size));
    assert.deepEqual(new Set(packets.map(({ transport }) => transport)), new Set(['udp']));
    assert.deepEqual(
      packets.map(({ time }) => time),
      live.map(({ time }) => time).sort((a, b) => a - b),
    );
  });

  await t.test('the metering went on when that capture was killed', () =>
    cluster.holds(afterKill, { node: 'node1', client_workload: 'web' }),
  );

  await t.test(
    'the next holder of an address is not captured, even before the API server knows of it',
    async () => {
      const reader = plugin(['web-1', '--duration', '10m']);
      await reader.says(/Capturing 1 pod/);
      const [before, later] = [7209, 7210];
      const talk = new Talk({ client: web, server: db, port: before });
      await talk.run();
      await settle();
      await node1.sh(`ip link delete ${web.veth}`);
      const heir = await lab.addPod('heir', 'node1', { like: web });
      await new Talk({ client: heir, server: db, port: later }).run();
      await kubernetes.deletePod(webPod);
      const packets = await saved(reader);
      assert.match(reader.stderr, /Its pods have ended/);
      await assertWhole(packets, talk);
      assert.deepEqual(
        packets.filter(({ fromPort }) => fromPort % 40_000 === later),
        [],
      );
    },
  );

  await t.test('turning it off ends a capture, and a file expires', async () => {
    await allow({ enabled: true, maxConcurrent: 1, retention: '1s' });
    const held = filesOf(agent2).length;
    await make('long', { podName: 'db-1' });
    await becomes('long', 'Running');
    await make('brief', { podName: 'db-1' });
    await becomes('brief', 'Failed', /maxConcurrent allows \(1\)/);
    await allow({ enabled: true, retention: '1s' });
    const { uid } = (await make('short', { podName: 'db-1', duration: '4s' })).metadata;
    await agent2.says(new RegExp(`${uid}.*a packet capture begins`));
    await allow({ enabled: false });
    await becomes('long', 'Completed', /turned off/);
    await becomes('short', 'Expired');
    await eventually(() => filesOf(agent2).length === held + 1);
    await Promise.all([
      fails(plugin(['--from', 'short']), /has expired\. Its file has been deleted/),
      fails(plugin(['--from', 'long']), /captures are off/),
    ]);
  });

  await t.test('ClickHouse keeps what became of each', async () => {
    const rowsOf = (where) =>
      cluster.clickhouse.query(`SELECT * FROM packet_captures WHERE ${where} ORDER BY time, phase DESC`);
    const phases = async (name) => (await rowsOf(`name = '${name}'`)).map(({ phase }) => phase).join();
    await eventually(async () => assert.equal(await phases('long'), 'Running,Completed'));
    assert.deepEqual([await phases('early'), await phases('both')], ['Refused', 'Running,Deleted']);
    const [row] = await rowsOf("filter = 'udp port 7208' AND phase = 'Completed'");
    const { status } = await request('GET', `${CAPTURES}/${row.name}`);
    assert.deepEqual(
      [row.cluster, row.namespace, row.pods, row.packets, row.bytes],
      ['lab', 'shop', ['db-1', 'web-1'], status.packets, status.bytes],
    );
  });
});
