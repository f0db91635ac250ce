import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { createRequire } from 'node:module';
import { connect } from 'node:net';

const { WebSocketServer } = createRequire(import.meta.resolve('@kubernetes/client-node'))('ws');

/**
 * Makes a node whose kubelet does nothing but forward ports, so that a real API server on loopback has one to pass
 * them to. `portOf(pod, port)` gives the port of 127.0.0.1 that stands for a pod's. test/kubelets has real kubelets.
 */
export async function startKubelet(kubernetes, node, portOf) {
  const server = createServer({
    cert: readFileSync(kubernetes.caFile),
    key: readFileSync(kubernetes.keyFile),
  });
  const sockets = new WebSocketServer({ server, handleProtocols: () => 'v4.channel.k8s.io' });
  sockets.on('connection', (socket, request) => {
    const url = new URL(request.url, 'https://kubelet');
    const port = Number(url.searchParams.get('port'));
    const send = (channel, data, done) => socket.send(Buffer.concat([Buffer.of(channel), data]), done);
    for (const channel of [0, 1]) send(channel, Buffer.of(port & 255, port >> 8));
    const target = connect(portOf(url.pathname.split('/')[3], port), '127.0.0.1');
    target.on('data', (data) => send(0, data, () => target.resume()) ?? target.pause());
    target.on('error', ({ code }) => {
      const cause = code === 'ECONNREFUSED' ? 'connection refused' : code;
      send(1, Buffer.from(`error forwarding port ${port}: ${cause}`));
    });
    target.on('close', () => socket.close());
    socket.on('message', (message) => target.write(message.subarray(1)));
    socket.on('close', () => target.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  await kubernetes.request('POST', '/api/v1/nodes', {
    metadata: { name: node },
    status: {
      addresses: [{ type: 'InternalIP', address: '127.0.0.1' }],
      daemonEndpoints: { kubeletEndpoint: { Port: server.address().port } },
    },
  });
  return {
    stop() {
      for (const socket of sockets.clients) socket.terminate();
      server.close().closeAllConnections();
    },
  };
}
