import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort, run, scratchFolder, start } from './process.js';
import { eventually } from './wait.js';

const STUB = fileURLToPath(new URL('clickhouse-server.c', import.meta.url));
const SERVE =
  'SYSTEM START LISTEN HTTP; SELECT sleepEachRow(1) FROM system.numbers SETTINGS max_block_size = 1 FORMAT Null';

export function testCache() {
  return (
    process.env.WEIR_TEST_CACHE ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'weir-test')
  );
}

/** Debian's clickhouse-server is too old, so the server is a stub linked to the library of `chdb`. */
export async function serverProgram() {
  const library = dirname(createRequire(import.meta.url).resolve(`@chdb/lib-linux-${process.arch}-gnu`));
  const cache = testCache();
  const key = createHash('sha256').update(readFileSync(STUB)).update(library).digest('hex').slice(0, 12);
  const program = join(cache, `clickhouse-${key}`);
  if (!existsSync(program)) {
    mkdirSync(cache, { recursive: true });
    const draft = `${program}.${randomUUID()}`;
    await run(['cc', STUB, '-o', draft, `-L${library}`, '-lchdb', `-Wl,-rpath,${library}`]);
    renameSync(draft, program);
  }
  return program;
}

/** `default` starts the listener and cannot have a password, so it may do nothing else. */
function usersConfig(file, password) {
  const user = (name, secret, grants) => `<${name}>${secret}
    <networks><ip>::/0</ip></networks><profile>default</profile><quota>default</quota>
    <grants>${grants.map((grant) => `<query>GRANT ${grant}</query>`).join('')}</grants></${name}>`;
  const hash = `<password_sha256_hex>${createHash('sha256').update(password).digest('hex')}</password_sha256_hex>`;
  return `<users_config>${file}</users_config>
    <profiles><default/><reader><readonly>1</readonly></reader></profiles><quotas><default/></quotas><users>
    ${user('default', '<password></password>', ['SYSTEM LISTEN ON *.*', 'SELECT ON system.numbers'])}
    ${user('weir', hash, ['ALL ON *.*'])}
    ${user('reader', hash, ['SELECT ON *.*']).replace('>default</profile>', '>reader</profile>')}
    </users>`;
}

/**
 * Starts a real, empty ClickHouse server: on loopback, or at `host` inside a network namespace. With a
 * `password` it has the users `weir` and `reader`, who is read-only. `config` is XML for its configuration.
 * With a `tcpPort` it speaks the native protocol too, as a shard must.
 *
 * `query(sql)` gives rows as objects; bare table names mean the database `weir` once that exists.
 * `stop()` kills the server. `restart()` brings it back, stopped or not, with its port and its data.
 */
export async function startClickHouse({
  namespace,
  host = '127.0.0.1',
  password,
  config = '',
  tcpPort,
} = {}) {
  const folder = scratchFolder();
  const port = await freePort();
  const command = [await serverProgram(), '--path', join(folder, 'data')];
  command.push('--listen_host', host, '--http_port', port);
  if (tcpPort) command.push('--tcp_port', tcpPort);
  command.push('--query', `${tcpPort ? 'SYSTEM START LISTEN TCP; ' : ''}${SERVE}`);
  const file = join(folder, 'config.xml');
  writeFileSync(
    file,
    `<clickhouse>${config}${password === undefined ? '' : usersConfig(file, password)}</clickhouse>`,
  );
  if (config || password !== undefined) command.push('--config-file', file);
  return serve(command, { folder, host, port, namespace, password });
}

/** Runs a server's command, and gives what `startClickHouse` does. */
export async function serve(command, { folder, host = '127.0.0.1', port, namespace, password, env }) {
  const url = `http://${host.includes(':') ? `[${host}]` : host}:${port}`;
  const credentials = password === undefined ? {} : { username: 'weir', password };
  const headers =
    password === undefined
      ? {}
      : { Authorization: `Basic ${Buffer.from(`weir:${password}`).toString('base64')}` };

  async function post(sql, database) {
    const target = `${url}/?database=${database}&default_format=JSONEachRow&output_format_json_quote_64bit_integers=0&wait_end_of_query=1`;
    if (!namespace) {
      const response = await fetch(target, { method: 'POST', body: sql, headers });
      return { ok: response.ok, text: await response.text() };
    }
    const curl = ['curl', '-qsSg', '--noproxy', '*', '--fail-with-body', '--data-binary', '@-', target];
    for (const [name, value] of Object.entries(headers)) curl.push('-H', `${name}: ${value}`);
    const { code, stdout, stderr } = await start(curl, { namespace, input: sql }).exited;
    return { ok: code === 0, text: code === 0 ? stdout : stdout + stderr };
  }

  async function query(sql) {
    let answer = await post(sql, 'weir');
    if (!answer.ok && answer.text.includes('UNKNOWN_DATABASE')) answer = await post(sql, 'default');
    if (!answer.ok) throw new Error(answer.text);
    return answer.text
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  }

  let server;
  async function stop() {
    await server?.stop('SIGKILL');
  }
  async function restart() {
    await stop();
    server = start(command, { namespace, env, cwd: folder });
    let over = false;
    server.exited.then(() => (over = true));
    await eventually(() => over || query('SELECT 1'), { seconds: 90 });
    if (over) throw new Error(`ClickHouse did not start:\n${server.stderr}`);
  }

  await restart();
  return {
    url,
    settings: { url, database: 'weir', ...credentials },
    query,
    stop,
    restart,
    pid: () => server.pid,
  };
}
