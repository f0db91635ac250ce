import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { startMeter } from '../lab/agents.js';
import { sliceObject } from '../lab/objects.js';
import { settle, Talk } from '../lab/talks.js';
import { build } from '../lab/trials.js';
import { controlledBy } from '../support/kubernetes.js';
import { eventually, nextSecond } from '../support/wait.js';
import { startCluster } from './lab-cluster.js';

const template = (restartPolicy) => ({
  metadata: { labels: { a: 'b' } },
  spec: { restartPolicy, containers: [{ name: 'main', image: 'none' }] },
});
const selecting = { selector: { matchLabels: { a: 'b' } }, template: template('Always') };
const jobSpec = { template: template('Never') };

test('real traffic is named from a real API server', async (t) => {
  const services = {
    balanced: { backend: 'db', port: 80, targetPort: 7601 },
    manual: { backend: 'outside', port: 80, targetPort: 7602 },
  };
  const lab = await build(t, { nodes: { node1: ['web'], node2: ['db'] }, services });
  const { node1, node2, web, db, outside } = lab.hosts;
  // To the datapath a load balancer's address is one more address of a Service.
  const balanced = lab.services.balanced;
  delete lab.services.balanced;
  const cluster = await startCluster(t, lab);
  const { kubernetes } = cluster;
  await Promise.all([cluster.addPod(web), cluster.addPod(db)]);
  await cluster.configure();
  const [agent] = await Promise.all([cluster.startAgent(node1), cluster.startAgent(node2)]);

  const create = (apiVersion, kind, name, spec, owner) => {
    const path = `${apiVersion === 'v1' ? '/api' : '/apis'}/${apiVersion}/namespaces/shop/${kind.toLowerCase()}s`;
    return kubernetes.request('POST', path, {
      apiVersion,
      kind,
      metadata: { name, ownerReferences: owner && [controlledBy(owner)] },
      spec,
    });
  };
  async function talk(fields) {
    const one = new Talk({ server: db, ...fields });
    await one.run();
    await settle();
    return one;
  }
  /** Gives a pod's addresses to a new one. The old talk's truth is read before its namespace goes. */
  async function replace(old, name) {
    const sent = await old.sent();
    old.sent = () => sent;
    await lab.removePod(old);
    return lab.addPod(name, 'node1', { like: old });
  }

  const cases = {
    async 'B1: a finished pod keeps its seconds, and the next holder of its address gets the rest'() {
      const old = await lab.addPod('report', 'node1');
      const job = await create('batch/v1', 'Job', 'report', jobSpec);
      const pod = await cluster.addPod(old, { deployment: undefined, owner: job });
      const before = await talk({ client: old, port: 7101 });
      await kubernetes.setPodStatus(pod, { phase: 'Succeeded' });
      const next = await replace(old, 'successor');
      await sleep(2000);
      await cluster.addPod(next);
      await cluster.holds(await talk({ client: next, port: 7102 }), { client_pod: 'successor-1' });
      await cluster.holds(before, { client_pod: 'report-1', client_workload_kind: 'Job' });
    },

    async "B2: the old pod's DELETE after the new pod's ADD leaves the address with the new pod"() {
      const old = await lab.addPod('leaver', 'node1');
      const pod = await cluster.addPod(old);
      const before = await talk({ client: old, port: 7201 });
      const next = await replace(old, 'comer');
      await sleep(3000);
      await cluster.addPod(next);
      await nextSecond();
      const between = await talk({ client: next, port: 7202 });
      await kubernetes.deletePod(pod);
      await cluster.holds(await talk({ client: next, port: 7203, pause: 400 }), { client_pod: 'comer-1' });
      await cluster.holds(between, { client_pod: 'comer-1' });
      await cluster.holds(before, { client_pod: 'leaver-1' });
    },

    async 'B3: a pod that sends before its address is in the API is named, and one that never is, is unknown'() {
      const [early, secret] = [await lab.addPod('early', 'node1'), await lab.addPod('secret', 'node1')];
      const pod = await cluster.addPod(early, { addresses: undefined });
      const unnamed = await talk({ client: secret, port: 7302 });
      const first = await talk({ client: early, port: 7301 });
      await sleep(1000);
      await kubernetes.runPod(pod, Object.values(early.addresses));
      await cluster.holds(first, { client_pod: 'early-1', node: 'node1' });
      await cluster.holds(unnamed, { client_kind: 'unknown', client_pod: '', node: 'node1' });
    },

    async 'B4: of hostNetwork pods, the one that declares the port is named, else the node'() {
      const declare = (name, port) => {
        const ports = ['TCP', 'UDP'].map((protocol) => ({ containerPort: port, protocol }));
        return cluster.addPod(
          { name, node: node2, addresses: node2.addresses },
          { hostNetwork: true, ports },
        );
      };
      await Promise.all([declare('exporter', 7401), declare('ingress', 7402)]);
      const talks = await Promise.all(
        [7401, 7402, 7403].map((port) => talk({ client: web, server: node2, port })),
      );
      await cluster.holds(talks[0], { server_kind: 'pod', server_pod: 'exporter-1' });
      await cluster.holds(talks[1], { server_kind: 'pod', server_pod: 'ingress-1' });
      await cluster.holds(talks[2], { server_kind: 'node', server_pod: '', server_node: 'node2' });
    },

    async 'B5: the top owner is the workload'() {
      const deployment = await create('apps/v1', 'Deployment', 'front', selecting);
      const cronJob = await create('batch/v1', 'CronJob', 'nightly', {
        schedule: '@daily',
        jobTemplate: { spec: jobSpec },
      });
      const rollout = {
        apiVersion: 'example.com/v1',
        kind: 'Rollout',
        metadata: { name: 'canary', uid: 'rollout-1' },
      };
      const owners = {
        'Deployment/front': await create('apps/v1', 'ReplicaSet', 'any-name', selecting, deployment),
        'StatefulSet/ledger': await create('apps/v1', 'StatefulSet', 'ledger', selecting),
        'DaemonSet/logs': await create('apps/v1', 'DaemonSet', 'logs', selecting),
        'CronJob/nightly': await create('batch/v1', 'Job', 'by-hand', jobSpec, cronJob),
        'Rollout/canary': await create('apps/v1', 'ReplicaSet', 'canary-1', selecting, rollout),
        'Pod/owned5-1': undefined,
      };
      const checks = [];
      for (const [i, [workload, owner]] of Object.entries(owners).entries()) {
        const client = await lab.addPod(`owned${i}`, 'node1');
        await cluster.addPod(client, { deployment: undefined, owner });
        const [client_workload_kind, client_workload] = workload.split('/');
        checks.push([await talk({ client, port: 7501 + i }), { client_workload_kind, client_workload }]);
      }
      for (const check of checks) await cluster.holds(...check);
    },

    async 'B6: LoadBalancer, selector-less, dual-stack and headless Services are named'() {
      const ports = (port) =>
        ['TCP', 'UDP'].map((protocol) => ({ name: protocol.toLowerCase(), protocol, port }));
      await create('v1', 'Service', 'balanced', {
        type: 'LoadBalancer',
        ports: ports(80),
        selector: { a: 'b' },
        clusterIP: '10.96.9.9',
      });
      const ingress = Object.values(balanced.addresses).map((ip) => ({ ip }));
      await kubernetes.request('PATCH', '/api/v1/namespaces/shop/services/balanced/status', {
        status: { loadBalancer: { ingress } },
      });
      await create('v1', 'Service', 'members', { clusterIP: 'None', ports: ports(7603) });
      await kubernetes.apply(
        [4, 6].map((family) => sliceObject({ name: 'members', backend: db, targetPort: 7603 }, family)),
      );
      const talks = await Promise.all([
        talk({ client: web, port: 7601, dial: balanced }),
        talk({ client: web, server: outside, port: 7602, dial: lab.services.manual }),
        talk({ client: web, port: 7603 }),
      ]);
      await cluster.holds(talks[0], { service_name: 'balanced', service_port: 80, server_pod: 'db-1' });
      await cluster.holds(talks[1], { service_name: 'manual', server_kind: 'external' });
      await cluster.holds(talks[2], { service_name: 'members', service_port: 7603, server_pod: 'db-1' });
    },
  };
  // They share nothing, and most of their time is waiting.
  await t.test('side by side', { concurrency: 3 }, (group) =>
    Promise.all(Object.entries(cases).map(([title, run]) => group.test(title, run))),
  );

  await t.test(
    'B7: after a restart of the API server a new pod is named, and the age of the inventory is a metric',
    async () => {
      await kubernetes.restart();
      const client = await lab.addPod('afterwards', 'node1');
      await cluster.addPod(client);
      let port = 7700;
      await eventually(
        async () => {
          const one = await talk({ client, port: ++port });
          await cluster.holds(one);
          await one.check(await cluster.rows(), { client_pod: 'afterwards-1' });
        },
        { seconds: 90 },
      );
      const ages = cluster.collector.points('weir.agent.inventory.age');
      assert.deepEqual(ages.map(({ resource }) => resource['k8s.node.name']).sort(), ['node1', 'node2']);
      assert.ok(ages.every(({ value }) => value >= 0 && value < 120));
    },
  );

  await t.test('weir run --kubeconfig names pods with no operator', async () => {
    const meter = await startMeter(node1, ['--kubeconfig', kubernetes.kubeconfig]);
    const one = await talk({ client: web, port: 7801 });
    await one.check(await meter.finish(), { client_pod: 'web-1', server_pod: 'db-1', server_zone: 'zone2' });
  });

  await t.test(
    "B9: an agent outside the host's network namespace says so, in its log and in the status",
    async () => {
      await agent.stop();
      await lab.wire.sh(`ip route add ${node1.podCidrs[4]} via ${node1.addresses[4]}`);
      const misplaced = await cluster.startAgent(node1, {
        inside: web,
        expect: /outside the host's network namespace/,
      });
      assert.match(
        misplaced.stderr,
        /outside the host's network namespace.*10\.77\.0\.11.*hostNetwork: true/,
      );
      await eventually(async () => {
        const { status, message } = await cluster.condition('Ready');
        assert.equal(status, 'False');
        assert.match(message, /node1.*outside the host's network namespace/);
      });
      await cluster.holds(await talk({ client: web, port: 7901 }), { node: 'node2' });
    },
  );
});
