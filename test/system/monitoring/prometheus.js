import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LOOPBACK, reserveFreePort } from '../../../dist/dev/ports.js';
import { until } from '../../cluster/harness.js';
import { start } from '../tools.js';

/** A real Prometheus. `targets` maps a name, which becomes `instance`, to an address. It adds no other label. */
export async function startPrometheus(dir, targets) {
  mkdirSync(dir);
  const config = join(dir, 'prometheus.yml');
  const static_configs = Object.entries(targets).map(([instance, at]) => ({ targets: [at], labels: { instance } }));
  // JSON is YAML.
  const job = { job_name: 'storage', scrape_interval: '1s', static_configs };
  writeFileSync(config, JSON.stringify({ scrape_configs: [job] }));
  const address = `${LOOPBACK}:${await reserveFreePort()}`;
  const flags = [`--config.file=${config}`, `--storage.tsdb.path=${dir}/data`, `--web.listen-address=${address}`];
  const { child, finished } = start(['prometheus', ...flags]);

  async function ask(path, parameters) {
    const answer = await (await fetch(`http://${address}/api/v1/${path}?${new URLSearchParams(parameters)}`)).json();
    if (answer.status !== 'success') throw new Error(`${JSON.stringify(parameters)}: ${answer.error}`);
    return answer.data;
  }

  /** The `labels` and `value` of each series of the answer. */
  async function query(expr, atMs = Date.now()) {
    const { result } = await ask('query', { query: expr, time: atMs / 1000 });
    return result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }

  return {
    query,
    labelValues: (label, selector) => ask(`label/${label}/values`, { 'match[]': selector }),

    /** Resolves once each of the named targets has been scraped after `sinceMs`. */
    scraped: (names, sinceMs) =>
      until(`Prometheus has scraped ${names.join(', ')}`, async () => {
        const fresh = await query(`timestamp(up) > ${sinceMs / 1000} and up == 1`);
        return names.every((name) => fresh.some(({ labels }) => labels.instance === name));
      }),

    stop: () => (child.kill('SIGKILL'), finished),
  };
}
