import { agreed, BY_VOLUME, byServer, CERTIFICATE_LEFT, FREE_SHARE } from '../promql.js';
import { colours, dashboard, graph, HEALTH_NAMES, increase, quantile, rate, stat, table } from './parts.js';

const perServer = (expr) => `sum by (server) (${byServer(expr)})`;
const perManager = (expr) => `max by (manager) (${expr} * on (job, instance) group_left (manager) ashlar_manager_info)`;
const volumes = (health) => ({ [health]: `max(${agreed(`ashlar_volumes{health="${health}"}`)})` });
const traffic = (way) => `sum ${BY_VOLUME} (${rate(`ashlar_volume_${way}_bytes_total`)})`;

/** Green only for a real zero: the base colour is also that of a missing answer. */
const noneOr = (colour) => colours('text', [0, 'green'], [1, colour]);

const VOLUME_LINK = {
  title: 'Show the volume',
  url: '/d/ashlar-volume?var-volume=${__data.fields.Volume}&${datasource:queryparam}&${__url_time_range}',
};

const safety = () => [
  stat('Unavailable volumes', 'Their writes wait for replicas.', 'none', volumes('unavailable')).thresholds(
    noneOr('red'),
  ),
  stat('Degraded volumes', 'They work, and lack a replica.', 'none', volumes('degraded')).thresholds(noneOr('orange')),
  stat('Healthy volumes', 'They have all their replicas.', 'none', volumes('healthy')),
  stat('Chunk servers down', 'As the managers see them.', 'none', {
    down: 'sum(1 - max by (server) (ashlar_server_up))',
  }).thresholds(noneOr('orange')),
  stat('Managers in the majority', 'The share of all managers. 0 means that there is no majority.', 'percentunit', {
    share: 'max(ashlar_manager_view_members / ashlar_managers)',
  }).thresholds(colours('red', [0.5, 'orange'], [1, 'green'])),
  stat('First certificate expires in', 'Of those in use.', 's', { left: `min(${CERTIFICATE_LEFT})` }).noValue('No TLS'),
  table(
    'Volumes that need attention',
    'Those that are degraded or unavailable now.',
    { '{{volume}}': `max ${BY_VOLUME} (ashlar_volume_health) > 0` },
    { volume: 'Volume', pvc_namespace: 'Namespace', pvc: 'PVC', Value: 'Health' },
  )
    .overrideByName('Health', [
      { id: 'mappings', value: HEALTH_NAMES },
      { id: 'custom.cellOptions', value: { type: 'color-text' } },
    ])
    .overrideByName('Volume', [{ id: 'links', value: [VOLUME_LINK] }]),
  graph('Volumes and snapshots that lack replicas', 'A gap means that the managers had no majority.', 'none', {
    '{{health}} volumes': `max by (health) (${agreed('ashlar_volumes{health!="healthy"}')})`,
    '{{health}} snapshots': `max by (health) (${agreed('ashlar_snapshots{health!="healthy"}')})`,
  }).span(12),
];

const disks = () => [
  graph(
    'Fullness',
    'The share of the capacity that is not free. Past 95% a server takes no new replicas.',
    'percentunit',
    {
      '{{server}}': perServer(`1 - ${FREE_SHARE}`),
    },
  ).max(1),
  graph('Space', 'Over all servers that answer, with every replica counted.', 'bytes', {
    capacity: 'sum(ashlar_server_capacity_bytes)',
    used: 'sum(ashlar_server_used_bytes)',
    free: 'sum(ashlar_server_free_bytes)',
  }),
  graph('Sync latency', "The 99th percentile of the journal's syncs. Every write waits for one.", 's', {
    '{{server}}': quantile(0.99, 'server', byServer(rate('ashlar_store_sync_duration_seconds_bucket'))),
  }),
  graph('Writes to each server', 'From gateways, without resyncs.', 'binBps', {
    '{{server}}': perServer(rate('ashlar_server_written_bytes_total')),
  }),
  graph('Reads from each server', 'By gateways, without resyncs and scrubs.', 'binBps', {
    '{{server}}': perServer(rate('ashlar_server_read_bytes_total')),
  }),
  graph('Busiest volumes', 'The ten with the most bytes read and written.', 'binBps', {
    '{{pvc}} {{volume}}': `topk(10, ${traffic('read')} + ${traffic('written')} > 0)`,
  }),
];

const repair = () => [
  graph('Chunks to resync', 'Copies that each server has been given and has yet to finish.', 'none', {
    '{{server}}': perServer('ashlar_resync_pending_chunks'),
  }).span(12),
  graph('Resync rate', 'What each server copies from other replicas.', 'binBps', {
    '{{server}}': perServer(rate('ashlar_resync_bytes_total')),
  }).span(12),
  graph('Chunks to scrub', 'What is left of the scrubs under way.', 'none', {
    '{{server}}': perServer('ashlar_scrub_pending_chunks'),
  }),
  graph('Scrub rate', 'What each server checks against its checksums.', 'binBps', {
    '{{server}}': perServer(rate('ashlar_scrub_bytes_total')),
  }),
  graph('Damage', 'Since each server started. A server without any is not shown.', 'none', {
    '{{server}} checksum errors': `${perServer('ashlar_checksum_errors_total')} > 0`,
    '{{server}} repaired blocks': `${perServer('ashlar_repaired_blocks_total')} > 0`,
    '{{server}} unrepaired blocks': `${perServer('ashlar_unrepaired_blocks_total')} > 0`,
  }).noValue('None'),
];

const control = () => [
  graph('Managers in each view', 'A manager outside a majority shows 0.', 'none', {
    '{{manager}}': perManager('ashlar_manager_view_members'),
  }),
  graph('Leases', '1 while a server may answer reads alone.', 'none', {
    '{{server}}': perServer('ashlar_server_leased'),
  }).max(1),
  graph('Evictions', 'Chunk servers declared down. Many of them point to a stalling node or network.', 'none', {
    evictions: `max(${increase('ashlar_server_evictions_total')})`,
  }),
];

const kubernetes = () => [
  graph('CSI calls', 'Finished calls, whatever their result.', 'reqps', {
    '{{method}}': `sum by (method) (${rate('ashlar_csi_calls_total')}) > 0`,
  }).noValue('None'),
  graph('Failed CSI calls', 'Kubernetes tries most of them again.', 'reqps', {
    '{{method}} {{code}}': `sum by (method, code) (${rate('ashlar_csi_calls_total{code!="OK"}')}) > 0`,
  }).noValue('None'),
  graph('CSI latency', 'The 99th percentile.', 's', {
    '{{method}}': quantile(0.99, 'method', rate('ashlar_csi_call_duration_seconds_bucket')),
  }),
  graph('Oldest CSI step', 'It climbs while a step, such as a mount, hangs.', 's', {
    age: 'max(ashlar_csi_oldest_step_age_seconds)',
  }),
  graph('Reconciles', "The operator's passes over the StorageCluster.", 'ops', {
    '{{result}}': `sum by (result) (${rate('ashlar_operator_reconciles_total')})`,
  }),
  graph('TLS refusals', 'Peers turned away for their certificates.', 'ops', {
    '{{reason}}': `sum by (reason) (${rate('ashlar_tls_refusals_total')})`,
  }).noValue('No TLS'),
];

export const clusterDashboard = () =>
  dashboard({
    uid: 'ashlar-cluster',
    title: 'Ashlar / Cluster',
    description: 'Whether the data is safe, and what is being repaired.',
    rows: {
      'Is the data safe?': safety(),
      Disks: disks(),
      Repair: repair(),
      'Managers and leases': control(),
      'Kubernetes and TLS': kubernetes(),
    },
  });
