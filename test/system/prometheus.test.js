import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { GiB } from '../../src/base/geometry.js';
import { LOOPBACK, reserveFreePort } from '../../src/dev/ports.js';
import { scratchDir, sharedCluster } from '../cluster/fixtures.js';
import { until } from '../cluster/harness.js';
import { loadedVolume } from '../cluster/workload.js';

const cluster = sharedCluster();

/** Starts a Prometheus that scrapes every process, and returns a function from a query to its values. */
async function startPrometheus() {
  const dir = scratchDir();
  const config = join(dir, 'prometheus.yml');
  const targets = cluster.file.processes.map(({ name, metricsUrl }) => ({
    targets: [new URL(metricsUrl).host],
    labels: { process: name },
  }));
  // JSON is YAML.
  const job = { job_name: 'ashlar', scrape_interval: '1s', static_configs: targets };
  writeFileSync(config, JSON.stringify({ scrape_configs: [job] }));
  const address = `${LOOPBACK}:${await reserveFreePort()}`;
  const flags = [`--config.file=${config}`, `--storage.tsdb.path=${dir}/data`, `--web.listen-address=${address}`];
  const prometheus = spawn('prometheus', flags, { stdio: 'ignore' });
  await once(prometheus, 'spawn');
  const closed = once(prometheus, 'close');
  onTestFinished(() => (prometheus.kill('SIGKILL'), closed));

  return async (query) => {
    const answer = await (await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`)).json();
    return answer.data.result.map(({ value }) => Number(value[1]));
  };
}

test('Prometheus sees the load on a cluster, a failure, and the repair', async () => {
  const query = await startPrometheus();
  // A comparison in PromQL filters, so a query that yields anything holds.
  const holds = (condition) => until(condition, async () => (await query(condition)).length > 0);
  const { client, load } = await loadedVolume(cluster, 'watched', 2 * GiB);

  await holds('sum(up) == 7');
  await holds('rate(ashlar_volume_written_bytes_total{volume="watched"}[10s]) > 0');
  await holds('rate(ashlar_volume_read_bytes_total{volume="watched"}[10s]) > 0');
  await holds('ashlar_volume_aborts_total{volume="watched"} >= 0');
  await holds('histogram_quantile(0.5, rate(ashlar_volume_operation_duration_seconds_bucket[10s])) > 0');

  await cluster.kill('chunk-1');
  await holds('up{process="chunk-1"} == 0');
  await holds('max(ashlar_server_evictions_total) > 0');
  await load.progress();
  await cluster.start('chunk-1');
  await holds('ashlar_resync_bytes_total{process="chunk-1"} > 0');

  await load.stop();
  const written = await cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total');
  await holds(`sum(ashlar_volume_written_bytes_total) == ${written}`);
  await client.close();
  await cluster.untilHealth('watched', 'healthy');
});

test("every process's metrics follow Prometheus' conventions", async () => {
  const { load } = await loadedVolume(cluster, 'linted', GiB);
  await load.stop();
  for (const { name, metricsUrl } of cluster.file.processes) {
    const input = await (await fetch(metricsUrl)).text();
    expect(input).toMatch(/^ashlar_/m);
    const { status, stdout, stderr } = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
    expect({ name, status, problems: stdout + stderr }).toEqual({ name, status: 0, problems: '' });
  }
});
