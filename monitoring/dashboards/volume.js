import { OPERATIONS } from '../promql.js';
import { dashboard, graph, HEALTH_NAMES, heatmap, quantile, rate, stat, variable } from './parts.js';

const of = (metric) => `${metric}{volume="$volume"}`;
const total = (metric) => `sum(${rate(of(metric))})`;
const by = (label, metric) => `sum by (${label}) (${rate(of(metric))})`;
const BUCKETS = 'ashlar_volume_operation_duration_seconds_bucket';

/** The managers list volumes that no gateway has, and gateways those past the managers' limit. */
const known = (...matchers) => `{${['__name__=~"ashlar_volume_(health|info)"', ...matchers].join(', ')}}`;
/** "All" matches a missing label too, for volumes that were not made for a claim. */
const filter = (...definition) =>
  variable(...definition)
    .includeAll(true)
    .allValue('.*')
    .current({ text: 'All', value: '$__all' });

const state = () => [
  stat('Health', 'As the managers see it.', 'none', { health: `max(${of('ashlar_volume_health')})` })
    .mappings(HEALTH_NAMES)
    .span(6),
  stat('Size', 'As clients see it. It is thin, so it may take less.', 'bytes', {
    size: `max(${of('ashlar_volume_size_bytes')})`,
  }).span(6),
  stat('Gateways', 'The nodes that hold it, and its protocol.', 'none', {
    '{{node}}: {{access}} {{protocol}}': `max by (node, access, protocol) (${of('ashlar_volume_info')})`,
  })
    .textMode('name')
    .noValue('None')
    .span(12),
  graph('Replicas', 'The current ones are those of the chunk that has the fewest.', 'none', {
    wanted: `max(${of('ashlar_volume_replicas')})`,
    current: `max(${of('ashlar_volume_current_replicas')})`,
  }).span(12),
  graph('Resyncing chunks', 'Chunks with a copy in progress.', 'none', {
    chunks: `max(${of('ashlar_volume_resyncing_chunks')})`,
  }).span(12),
];

const traffic = () => [
  graph('Throughput', 'Of successful operations.', 'binBps', {
    read: total('ashlar_volume_read_bytes_total'),
    written: total('ashlar_volume_written_bytes_total'),
  }),
  graph('Operations', 'Those that succeeded.', 'iops', { '{{operation}}': by('operation', OPERATIONS) }),
  graph('Trimmed and zeroed', 'Ranges given back, which moves no data.', 'binBps', {
    zeroed: total('ashlar_volume_zeroed_bytes_total'),
  }),
  graph('Latency', 'From the gateway taking an operation to its answer.', 's', {
    '{{operation}} median': quantile(0.5, 'operation', rate(of(BUCKETS))),
    '{{operation}} 99%': quantile(0.99, 'operation', rate(of(BUCKETS))),
  }),
  heatmap('Latency of all operations', 'Operations a second in each range of latency.', by('le', BUCKETS)),
  graph('Waiting operations', 'If there are some and none succeeds, the volume has stalled.', 'none', {
    waiting: `sum(${of('ashlar_volume_pending_operations')})`,
  }),
];

const trouble = () => [
  graph(
    'Aborts',
    'After epoch or conflict the client only waits. After no-space or deadline it gets an error.',
    'ops',
    {
      '{{cause}}': by('cause', 'ashlar_volume_aborts_total'),
    },
  ),
  graph('Errors', 'Operations that failed.', 'ops', { '{{cause}}': by('cause', 'ashlar_volume_errors_total') }),
  graph('Retries', 'Requests sent again, or to another replica.', 'ops', {
    retries: total('ashlar_volume_retries_total'),
  }),
];

export const volumeDashboard = () =>
  dashboard({
    uid: 'ashlar-volume',
    title: 'Ashlar / Volume',
    description: "One volume's health, traffic and latency.",
    variables: [
      filter('namespace', 'Namespace', known(), 'pvc_namespace'),
      filter('pvc', 'PVC', known('pvc_namespace=~"$namespace"'), 'pvc'),
      variable('volume', 'Volume', known('pvc_namespace=~"$namespace"', 'pvc=~"$pvc"'), 'volume'),
    ],
    rows: { State: state(), Traffic: traffic(), Trouble: trouble() },
  });
