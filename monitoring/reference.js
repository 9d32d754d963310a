// The metrics reference, from what each process registers. Values are read only by a scrape, so nothing has to run.
import { Registry } from 'prom-client';
import { attacherMetrics } from '../dist/attach/metrics.js';
import { observeChunkServer } from '../dist/chunk-server/metrics.js';
import { observeCalls } from '../dist/csi/signals.js';
import { MAX_IDLE_METERS } from '../dist/gateway/meter.js';
import { observeVolumes } from '../dist/gateway/metrics.js';
import { MAX_LISTED } from '../dist/manager/census.js';
import { observeManager } from '../dist/manager/metrics.js';
import { operatorMetrics } from '../dist/operator/metrics.js';
import { observeRecovery } from '../dist/signals/process.js';
import { observeTls } from '../dist/signals/tls.js';
import { VOLUME_LABELS } from '../dist/signals/volume-labels.js';

const SECTIONS = [
  {
    title: 'Gateway',
    observe: observeVolumes,
    note: `On Kubernetes a gateway has series for the volumes that it holds. Elsewhere it also has them for the
      ${MAX_IDLE_METERS} oldest that it could open. They start from zero, and go when the volume does.`,
  },
  { title: 'Chunk server', observe: observeChunkServer },
  {
    title: 'Manager',
    observe: observeManager,
    note: `Each manager reports on the whole cluster, so take the \`max\` over them. Series for single volumes come only
      from a manager in a majority, and for at most ${MAX_LISTED.toLocaleString('en')} volumes: the unavailable first, then
      the degraded, the attached and the rest. \`ashlar_volumes\` counts them all.`,
  },
  { title: 'CSI controller and node plugin', observe: observeCalls },
  { title: 'Attacher', observe: attacherMetrics },
  { title: 'Operator', observe: operatorMetrics },
  { title: 'Every process with a certificate', observe: observeTls },
  {
    title: 'Every process',
    observe: observeRecovery,
    note: "Each also has prom-client's `process_*` and `nodejs_*` metrics.",
  },
];

function metricsOf({ observe }) {
  const registry = new Registry();
  observe(registry);
  return registry.getMetricsAsArray();
}

/** The `name`, `type`, `help` and `labelNames` of every metric. */
export const allMetrics = () => SECTIONS.flatMap(metricsOf);

const code = (names) => names.map((name) => `\`${name}\``).join(', ');

function section(source) {
  const rows = metricsOf(source).map(({ name, type, labelNames, help }) => {
    const shown = labelNames.filter((label) => !VOLUME_LABELS.slice(1).includes(label));
    return `| \`${name}\` | ${type} | ${code(shown)} | ${help} |`;
  });
  const table = ['| Metric | Type | Labels | Meaning |', '|-|-|-|-|', ...rows].join('\n');
  return [`## ${source.title}`, source.note ?? [], table].flat().join('\n\n');
}

export const reference = () =>
  [
    '<!-- Generated from the source by `npm run monitoring`. -->',
    '# Metrics',
    `A series with the label \`volume\` also has ${VOLUME_LABELS.slice(1)
      .map((name) => code([name]))
      .join(' and ')} if the
      volume was made for a PersistentVolumeClaim. [Monitoring](signals.md) says how to scrape them.`,
    ...SECTIONS.map(section),
  ].join('\n\n');
