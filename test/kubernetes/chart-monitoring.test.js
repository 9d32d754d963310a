import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { run } from './lab/processes.js';
import { kubeTools } from './lab/tools.js';

const chart = join(import.meta.dirname, '../../charts/ashlar');
const read = (...path) => readFileSync(join(chart, ...path), 'utf8');
const CRDS = ['PodMonitor', 'PrometheusRule'];

/** The chart's objects by kind, on a cluster that has those of the Prometheus operator's CRDs. */
async function render(crds, monitoring = {}) {
  const flags = crds.map((kind) => `--api-versions=monitoring.coreos.com/v1/${kind}`);
  const command = [join(await kubeTools(), 'helm'), 'template', 'ashlar', chart, '--namespace=123', '--values=-'];
  const text = await run([...command, ...flags], { input: JSON.stringify({ monitoring }) });
  const kinds = {};
  for (const document of parseAllDocuments(text)) (kinds[document.get('kind')] ??= []).push(document.toJS());
  return kinds;
}

test.each([[[]], [['PodMonitor']], [['PrometheusRule']], [CRDS]])(
  'with the CRDs %j, it uses just those',
  async (crds) => {
    const kinds = await render(crds);
    expect(CRDS.filter((kind) => kinds[kind])).toEqual(crds);
  },
);

test('each part can be turned off', async () => {
  const off = { enabled: false };
  const kinds = await render(CRDS, { podMonitors: off, rules: off, dashboards: off });
  expect([...CRDS, 'ConfigMap'].filter((kind) => kinds[kind])).toEqual([]);
});

test("the PodMonitor finds the pods' port, and the NetworkPolicy admits everyone to it", async () => {
  const { PodMonitor, Deployment, NetworkPolicy } = await render(CRDS);
  const { selector, podMetricsEndpoints } = PodMonitor[0].spec;
  const { metadata, spec } = Deployment[0].spec.template;
  expect(metadata.labels).toMatchObject(selector.matchLabels);
  const { containerPort } = spec.containers[0].ports.find(({ name }) => name === podMetricsEndpoints[0].port);
  expect(NetworkPolicy[0].spec.ingress).toContainEqual({ ports: [{ protocol: 'TCP', port: containerPort }] });
});

test('the rules and the dashboards arrive unchanged', async () => {
  const { PrometheusRule, ConfigMap } = await render(CRDS);
  expect(PrometheusRule[0].spec).toEqual(parse(read('rules/alerts.yaml')));
  const files = readdirSync(join(chart, 'dashboards'));
  expect(ConfigMap.map(({ data }) => data)).toEqual(files.map((name) => ({ [name]: read('dashboards', name) })));
  for (const { metadata } of ConfigMap) expect(metadata.labels.grafana_dashboard).toBe('1');
});

test("a user's labels and annotations stay text, and win over the chart's", async () => {
  const labels = { release: '007', on: 'yes', empty: '', 'app.kubernetes.io/name': 'other' };
  const annotations = { grafana_folder: 'a: "b" #c\n{{ d }}' };
  const dashboards = { labels: { grafana_dashboard: null, board: 'true' }, annotations };
  const kinds = await render(CRDS, { labels, dashboards });
  for (const kind of CRDS) expect(kinds[kind][0].metadata).toMatchObject({ namespace: '123', labels });
  for (const { metadata } of kinds.ConfigMap) {
    expect(metadata).toMatchObject({ namespace: '123', annotations, labels: { board: 'true' } });
    expect(metadata.labels).not.toHaveProperty('grafana_dashboard');
  }
});
