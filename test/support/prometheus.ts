import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, run, scratchFolder, start } from './process.js';

/** Gets a page, from inside a network namespace if one is named. */
export function get(url, namespace) {
  const script = 'fetch(process.argv[1]).then((r) => r.text()).then((text) => process.stdout.write(text))';
  return namespace
    ? run([process.execPath, '-e', script, url], { namespace })
    : fetch(url).then((r) => r.text());
}

/** The sum of all the series of one metric on a page. */
export function sumOf(page, name) {
  const lines = page.split('\n').filter((line) => line.startsWith(name));
  return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

/** Starts a real Prometheus with one scrape job. `query(promQl)` gives `{ labels, value }` for each series. */
export async function startPrometheus(job, { namespace } = {}) {
  const [folder, address] = [scratchFolder(), `127.0.0.1:${await freePort()}`];
  const config = join(folder, 'config.yaml');
  writeFileSync(
    config,
    JSON.stringify({ scrape_configs: [{ job_name: 'weir', scrape_interval: '1s', ...job }] }),
  );
  const flags = [
    `--config.file=${config}`,
    `--storage.tsdb.path=${folder}/data`,
    `--web.listen-address=${address}`,
  ];
  const prometheus = start(['prometheus', ...flags], { namespace });
  await prometheus.says(/Server is ready/);
  return {
    async query(promQl) {
      const page = await get(`http://${address}/api/v1/query?query=${encodeURIComponent(promQl)}`, namespace);
      return JSON.parse(page).data.result.map(({ metric, value }) => ({
        labels: metric,
        value: Number(value[1]),
      }));
    },
    stop: () => prometheus.stop('SIGKILL'),
  };
}
