import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { serverProgram } from './clickhouse.js';
import { named, secretData } from './helm.js';
import { freePort, scratchFolder, start } from './process.js';
import { eventually } from './wait.js';

const SERVE =
  'SYSTEM START LISTEN HTTP; SELECT sleepEachRow(1) FROM system.numbers SETTINGS max_block_size = 1 FORMAT Null';

/** The test server is opened by a query, which needs a user `default`. It can do nothing else. */
const STARTER = `<default><password></password><networks><ip>::/0</ip></networks><profile>default</profile>
  <grants><query>GRANT SYSTEM LISTEN ON *.*</query><query>GRANT SELECT ON system.numbers</query></grants></default>
  <probe><password></password><networks><ip>127.0.0.1</ip></networks><profile>default</profile>
  <grants><query>GRANT SELECT ON system.server_settings</query></grants></probe>`;

/**
 * Starts the test server with the ConfigMap of a rendered chart, and with the environment that a kubelet
 * would make of its Secrets. Only the paths and the addresses are others.
 */
export async function startBundledClickHouse(objects) {
  const folder = scratchFolder();
  const port = await freePort();
  const { data } = named(objects, 'ConfigMap', 'weir-clickhouse');
  const [container] = named(objects, 'StatefulSet', 'weir-clickhouse').spec.template.spec.containers;
  const mount = (name) => container.volumeMounts.find((entry) => entry.name === name).mountPath;
  const here = (text) => text.replaceAll(mount('config'), folder).replaceAll(mount('data'), `${folder}/data`);
  const config = here(data['config.xml']).replace(/<(listen_host|http_port|tcp_port)>.*/g, '');
  writeFileSync(join(folder, 'config.xml'), config);
  writeFileSync(join(folder, 'users.xml'), data['users.xml'].replace('<users>', `$&${STARTER}`));

  const fromSecret = ({ secretKeyRef: { name, key } }) => secretData(named(objects, 'Secret', name))[key];
  const env = Object.fromEntries(
    container.env.map(({ name, value, valueFrom }) => [name, value ?? fromSecret(valueFrom)]),
  );
  const command = [await serverProgram(), ...container.command.slice(1).map(here)];
  command.push('--listen_host', '127.0.0.1', '--http_port', port, '--query', SERVE);
  const server = start(command, { env, cwd: folder });
  let over = false;
  server.exited.then(() => (over = true));
  const url = `http://127.0.0.1:${port}`;
  await eventually(async () => over || (await fetch(url + container.readinessProbe.httpGet.path)).ok, {
    seconds: 90,
  });
  if (over) throw new Error(`ClickHouse did not start:\n${server.stderr}`);
  async function settings() {
    const query = 'SELECT name, value FROM system.server_settings FORMAT JSON';
    return (await (await fetch(`${url}/?user=probe`, { method: 'POST', body: query })).json()).data;
  }
  return { url, folder, settings, stop: () => server.stop('SIGKILL') };
}
