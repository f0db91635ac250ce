import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startAgents } from '../lab/agents.js';
import { settle, Talk } from '../lab/talks.js';
import { build, only } from '../lab/trials.js';
import { eventually } from '../support/wait.js';
import { parseLines } from '../support/weir.js';

test('after conntrack events were lost the table is read again, and the loss is counted', async (t) => {
  const lab = await build(t, {
    network: 'routed',
    services: { orders: { backend: 'db', port: 80, targetPort: 7001 } },
  });
  const { node1, db } = lab.hosts;
  const { meters } = await startAgents(lab, 'ebpf', { nodes: [node1] });
  const [meter] = meters;
  t.after(() => meter.stop('SIGKILL'));
  await node1.ask('serve', { address: '127.0.0.1', port: 7002 });
  // A host process is seen only after NAT, so nothing but conntrack can say that it dialled the Service.
  const talk = new Talk({
    client: node1,
    server: db,
    port: 7001,
    dial: lab.services.orders,
    variants: only('udp'),
  });

  meter.child.kill('SIGSTOP');
  for (
    let round = 0;
    !/^\S+\s+12\s+\d+\s+0+5\s+\d+\s+\d+\s+\d+\s+\d+\s+[1-9]/m.test(await node1.sh('cat /proc/net/netlink'));
    round++
  ) {
    assert.ok(round < 10, 'the socket never overflowed');
    await node1.ask('scatter', {
      address: '127.0.0.1',
      port: 7002,
      from: `127.0.0.${round + 2}`,
      fromPort: 10_000,
      count: 15_000,
    });
  }
  await talk.run();
  meter.child.kill('SIGCONT');
  await meter.says(/conntrack_overrun/);

  await eventually(async () => {
    await talk.run();
    await settle();
    assert.equal(talk.countedIn(parseLines(meter.stdout)).at(-1).service_name, 'orders');
  });
  await meter.finish({ losing: ['conntrack_overrun'] });
});
