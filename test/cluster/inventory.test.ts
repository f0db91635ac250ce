import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { Agent, request } from 'node:https';
import { json } from 'node:stream/consumers';
import { after, before, test } from 'node:test';
import { followCluster } from '../../operator/inventory/follow.js';
import { recordsFromObjects } from '../../operator/inventory/snapshot.js';
import { QUIET } from '../operator/agent.js';
import { Mirror } from '../operator/mirror.js';
import { controlledBy, startKubernetes } from '../support/kubernetes.js';
import { installRights } from '../support/operator.js';
import { eventually } from '../support/wait.js';
import { startFaultyProxy } from './inventory-proxy.js';

const now = () => Math.floor(Date.now() / 1000);
const mirror = new Mirror();
let kubernetes, proxy, follower, kubeconfig;

before(async () => {
  kubernetes = await startKubernetes();
  await installRights(kubernetes);
  proxy = await startFaultyProxy(kubernetes);
  const token = await kubernetes.createToken('weir', 'weir-operator');
  kubeconfig = kubernetes.writeKubeconfig({ token, server: proxy.url });
  follower = await followCluster({
    kubeconfig,
    podLabels: ['team'],
    log: QUIET,
    onChange: mirror.take,
    watchSeconds: 3,
  });
});

after(async () => {
  follower?.close();
  proxy?.close();
  await kubernetes?.stop();
});

const seen = (type, name) => eventually(() => mirror.named(type, name));
const ended = (type, name) => eventually(() => mirror.named(type, name).end ?? false);
let addresses = 0;
const createPod = (name, more) =>
  kubernetes.createPod({ name, node: 'n1', addresses: [`10.244.9.${++addresses}`], ...more });

test('the first call is a snapshot that has what was there before', () => {
  assert.equal(mirror.snapshots, 1);
  assert.deepEqual(mirror.named('service', 'kubernetes').addresses, ['10.96.0.1']);
});

test('B1: the address of a pod that has Succeeded goes to the next, and earlier seconds keep the old one', async () => {
  const [ip, began] = ['10.244.1.1', now() - 60];
  const job = await createPod('job', { addresses: [ip], started: began });
  await kubernetes.setPodStatus(job, { phase: 'Succeeded' });
  const end = await ended('pod', 'job');
  assert.ok(end <= now() + 1);
  await createPod('next', { addresses: [ip], started: end });
  await seen('pod', 'next');
  assert.deepEqual(
    [began - 1, began, end - 1, end].map((at) => mirror.holders(ip, at)),
    [[], ['job'], ['job'], ['next']],
  );
});

test("B2: the old pod's DELETE after the new pod's ADD leaves the address with the new pod", async () => {
  const [ip, at] = ['10.244.1.2', now()];
  const old = await createPod('old', { addresses: [ip], started: at - 60 });
  await createPod('new', { addresses: [ip], started: at });
  await kubernetes.deletePod(old);
  await createPod('after-the-delete');
  await seen('pod', 'after-the-delete');
  assert.deepEqual(
    [at - 1, at, at + 1000].map((second) => mirror.holders(ip, second)),
    [['old'], ['new'], ['new']],
  );
});

test('B3: an address that comes late is leased from the start of its pod, until the pod is deleted', async () => {
  const pod = await createPod('late', { addresses: undefined, labels: { team: 'a', other: 'b' } });
  const started = now() - 20;
  await kubernetes.runPod(pod, ['10.244.1.3', 'fd00:244:1::3'], started);
  const record = await seen('pod', 'late');
  assert.deepEqual(
    [record.start, record.addresses, record.labels],
    [started, ['10.244.1.3', 'fd00:244:1::3'], { team: 'a' }],
  );
  const deleted = now();
  await kubernetes.deletePod(pod);
  assert.ok((await ended('pod', 'late')) > deleted);
});

test("B4: hostNetwork pods have their declared ports and none of the node's addresses", async () => {
  const podCidrs = ['10.244.1.0/24', 'fd00:244:1::/64'];
  await kubernetes.createNode({ name: 'n1', addresses: ['10.0.0.1', 'fd00::1'], zone: 'a', podCidrs });
  const onHost = { hostNetwork: true, addresses: ['10.0.0.1'] };
  await createPod('exporter', { ...onHost, ports: [9100] });
  await createPod('dns', { ...onHost, ports: [{ containerPort: 53, protocol: 'UDP' }] });
  const shapes = [await seen('pod', 'dns'), await seen('pod', 'exporter')].map((pod) => [
    pod.hostNetwork,
    pod.addresses,
    pod.ports,
    pod.end,
  ]);
  assert.deepEqual(shapes, [
    [true, [], [{ protocol: 17, port: 53 }], undefined],
    [true, [], [{ protocol: 6, port: 9100 }], undefined],
  ]);
  const node = await seen('node', 'n1');
  assert.deepEqual([node.zone, node.addresses, node.podCidrs], ['a', ['10.0.0.1', 'fd00::1'], podCidrs]);
});

test('B5: the top owner is the workload', async () => {
  const containers = [{ name: 'main', image: 'none' }];
  const selected = {
    selector: { matchLabels: { a: 'b' } },
    template: { metadata: { labels: { a: 'b' } }, spec: { containers } },
  };
  const job = { template: { spec: { containers, restartPolicy: 'Never' } } };
  const specs = { Job: job, CronJob: { schedule: '@daily', jobTemplate: { spec: job } } };
  function create(kind, name, owner) {
    const path = `/apis/${kind in specs ? 'batch' : 'apps'}/v1/namespaces/default/${kind.toLowerCase()}s`;
    const metadata = { name, ownerReferences: owner && [controlledBy(owner)] };
    return kubernetes.request('POST', path, { metadata, spec: specs[kind] ?? selected });
  }
  const custom = (kind, name) => ({
    apiVersion: 'example.com/v1',
    kind,
    metadata: { name, uid: `${kind}-uid` },
  });
  // No name here gives its owner away.
  const owners = {
    'Deployment/web': await create('ReplicaSet', 'one', await create('Deployment', 'web')),
    'StatefulSet/db': await create('StatefulSet', 'db'),
    'DaemonSet/logs': await create('DaemonSet', 'logs'),
    'CronJob/backup': await create('Job', 'two', await create('CronJob', 'backup')),
    'Job/once': await create('Job', 'once'),
    'Workflow/build': custom('Workflow', 'build'),
    'Rollout/canary': await create('ReplicaSet', 'three', custom('Rollout', 'canary')),
    'Prometheus/main': await create('StatefulSet', 'four', custom('Prometheus', 'main')),
    'Pod/owned-8': undefined,
  };
  for (const [i, [expected, owner]] of Object.entries(owners).entries()) {
    await createPod(`owned-${i}`, { owner });
    await eventually(() => {
      const { workloadKind, workload } = mirror.named('pod', `owned-${i}`);
      assert.equal(`${workloadKind}/${workload}`, expected);
    });
  }
});

test('B6: headless, dual-stack, LoadBalancer and selector-less Services are named, and None is no address', async () => {
  const path = '/api/v1/namespaces/default/services';
  const create = (name, spec) =>
    kubernetes.request('POST', path, { metadata: { name }, spec: { ports: [{ port: 80 }], ...spec } });
  await create('headless', { clusterIP: 'None' });
  await create('dual', {
    ipFamilyPolicy: 'RequireDualStack',
    clusterIP: '10.96.0.20',
    clusterIPs: ['10.96.0.20', 'fd00:96::20'],
  });
  const ports = [{ port: 53, protocol: 'UDP', nodePort: 30_053 }];
  await create('balanced', {
    type: 'LoadBalancer',
    clusterIP: '10.96.0.21',
    externalIPs: ['198.51.100.2'],
    ports,
  });
  const ingress = [{ ip: '198.51.100.1' }, { hostname: 'lb.example.com' }];
  await kubernetes.request('PATCH', `${path}/balanced/status`, { status: { loadBalancer: { ingress } } });
  await create('outside', { clusterIP: '10.96.0.22' });
  const slices = '/apis/discovery.k8s.io/v1/namespaces/default/endpointslices';
  await kubernetes.request('POST', slices, {
    metadata: { name: 'by-hand', labels: { 'kubernetes.io/service-name': 'outside' } },
    addressType: 'IPv4',
    endpoints: [{ addresses: ['203.0.113.7'] }],
    ports: [{ port: 5432 }],
  });

  await seen('service', 'outside');
  const [headless, dual, balanced] = ['headless', 'dual', 'balanced'].map((name) =>
    mirror.named('service', name),
  );
  assert.deepEqual([headless.headless, headless.addresses], [true, []]);
  assert.deepEqual([dual.headless, dual.addresses], [false, ['10.96.0.20', 'fd00:96::20']]);
  assert.deepEqual(balanced.addresses, ['10.96.0.21', '198.51.100.2', '198.51.100.1']);
  assert.deepEqual(balanced.ports, [{ protocol: 17, port: 53, nodePort: 30_053 }]);
  const backends = await seen('endpoints', 'outside');
  assert.deepEqual([backends.addresses, backends.ports], [['203.0.113.7'], [{ protocol: 6, port: 5432 }]]);

  await kubernetes.request('DELETE', `${slices}/by-hand`);
  await kubernetes.request('DELETE', `${path}/outside`);
  await ended('service', 'outside');
  await eventually(() => !mirror.records.has(backends.id));
});

test('what kubectl prints gives the same running pods, Services and nodes as the watches', async () => {
  await createPod('api-1', { deployment: 'api' });
  await seen('pod', 'api-1');
  const printed = JSON.parse(
    await kubernetes.kubectl('get pods,services,endpointslices,nodes -A -o json'.split(' ')),
  );
  const file = new Mirror();
  file.take({ put: recordsFromObjects([printed], ['team']), remove: [] });
  for (const [type, name] of [
    ['pod', 'api-1'],
    ['pod', 'dns'],
    ['service', 'balanced'],
    ['node', 'n1'],
  ]) {
    assert.deepEqual(file.named(type, name), mirror.named(type, name));
  }
  assert.equal(file.named('pod', 'api-1').workload, 'api');
});

/** With the watches deaf, one pod comes and one goes; after `fault`, the inventory must know of both. */
async function convergesAfter(name, fault) {
  const doomed = await createPod(`${name}-doomed`);
  await seen('pod', `${name}-doomed`);
  proxy.fault = () => true;
  proxy.freeze();
  await kubernetes.deletePod(doomed);
  await createPod(name);
  proxy.podCalls = [];
  proxy.fault = undefined;
  await fault();
  await seen('pod', name);
  await ended('pod', `${name}-doomed`);
  return proxy.podCalls.filter((query) => !query.watch).length;
}

const GONE = { kind: 'Status', code: 410, reason: 'Expired', message: 'too old resource version' };

/** Answers the next watch of pods in the place of the API server. */
function answerOnce(status, body) {
  proxy.fault = ({ pathname }, response) => {
    if (pathname !== '/api/v1/pods') return false;
    proxy.fault = undefined;
    return response.writeHead(status).end(body);
  };
  proxy.cut();
}

test('B7: a watch that ends or breaks is resumed with no new list', async () => {
  assert.equal(await convergesAfter('ended', () => proxy.cut('cleanly')), 0);
  assert.equal(await convergesAfter('broken', () => answerOnce(200, '{"type":"ADDED","obj')), 0);
  assert.equal(await convergesAfter('throttled', () => answerOnce(429, 'slow down')), 0);
});

test('B7: a watch that goes silent shows in the age, and is given up', async () => {
  await convergesAfter('silent', () => eventually(() => follower.age() > 6));
  await eventually(() => follower.age() < 4);
});

test('B7: a 410, as a status or as an event, brings a new list', async () => {
  assert.equal(await convergesAfter('status', () => answerOnce(410, JSON.stringify(GONE))), 1);
  const event = `${JSON.stringify({ type: 'ERROR', object: GONE })}\n`;
  assert.equal(await convergesAfter('event', () => answerOnce(200, event)), 1);
});

test('B7: the inventory converges after the API server is killed and restarted', async () => {
  const untouched = mirror.named('pod', 'new');
  await convergesAfter('restart', async () => {
    await kubernetes.restart();
  });
  await eventually(() => follower.age() < 4);
  assert.deepEqual([mirror.snapshots, mirror.named('pod', 'new')], [1, untouched]);
});

test('B8: 1,200 pods are listed in pages, past an expired page, and all end when they are deleted', async (t) => {
  const agent = new Agent({ keepAlive: true, maxSockets: 16, ca: readFileSync(kubernetes.caFile) });
  t.after(() => agent.destroy());
  const headers = { authorization: `Bearer ${kubernetes.token}`, 'content-type': 'application/json' };
  const call = (method, path, body) =>
    new Promise((resolve, reject) => {
      const url = `${kubernetes.url}/api/v1/namespaces/churn/pods${path}`;
      request(url, { method, agent, headers }, (answer) => resolve(json(answer)))
        .on('error', reject)
        .end(JSON.stringify(body));
    });
  await kubernetes.createNamespace('churn');
  const names = Array.from({ length: 1200 }, (_, i) => `p${i}`);
  const spec = { nodeName: 'n1', containers: [{ name: 'main', image: 'none' }] };
  await Promise.all(
    names.map(async (name, i) => {
      const pod = await call('POST', '', { metadata: { name }, spec });
      await call('PUT', `/${name}/status`, {
        ...pod,
        status: { phase: 'Running', podIP: `10.245.${i >> 8}.${i & 255}` },
      });
    }),
  );
  const running = (of) => of.all('pod').filter(({ namespace, end }) => namespace === 'churn' && !end).length;
  await eventually(() => running(mirror) === 1200);

  proxy.podCalls = [];
  proxy.fault = ({ searchParams }, response) => {
    if (!searchParams.has('continue')) return false;
    proxy.fault = undefined;
    return response.writeHead(410).end(JSON.stringify(GONE));
  };
  const fresh = new Mirror();
  (await followCluster({ kubeconfig, podLabels: [], log: QUIET, onChange: fresh.take })).close();
  assert.equal(running(fresh), 1200);
  assert.deepEqual(
    proxy.podCalls.filter(({ limit }) => limit).map((query) => 'continue' in query),
    [false, true, false, true, true],
  );

  await Promise.all(names.map((name) => call('DELETE', `/${name}?gracePeriodSeconds=0`)));
  await eventually(() => running(mirror) === 0);
});

test('a kubeconfig that is missing, lacks the rights or leads nowhere is refused with the cause', async () => {
  const follow = (file) => followCluster({ kubeconfig: file, podLabels: [], log: QUIET, onChange() {} });
  await assert.rejects(follow(`${kubeconfig}-missing`), /cannot read the kubeconfig .*ENOENT/);
  await kubernetes.request('POST', '/api/v1/namespaces/default/serviceaccounts', {
    metadata: { name: 'nobody' },
  });
  const token = await kubernetes.createToken('default', 'nobody');
  await assert.rejects(follow(kubernetes.writeKubeconfig({ token })), /is forbidden.*lists the rights/);
  proxy.fault = (_, response) => response.destroy();
  await assert.rejects(follow(kubeconfig), /cannot read the cluster at https:.*Check --kubeconfig/);
});
