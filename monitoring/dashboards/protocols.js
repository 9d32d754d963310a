import { BY_VOLUME, OPERATIONS } from '../promql.js';
import { dashboard, graph, increase, quantile, rate } from './parts.js';

const KIND = '{{access}} {{protocol}}';
const ABORTS = 'ashlar_volume_aborts_total';

const rateWithKind = (selector, only = '') =>
  `${rate(selector)} * on (job, instance, volume) group_left (access, protocol) ashlar_volume_info${only}`;
const byKind = (selector, only) => `sum by (access, protocol) (${rateWithKind(selector, only)})`;
const latency = (operation) => ({
  [KIND]: quantile(
    0.99,
    'access, protocol',
    rateWithKind(`ashlar_volume_operation_duration_seconds_bucket{operation="${operation}"}`),
  ),
});
const ROUNDS_ONLY = '{access="shared", protocol="quorum"}';

const throughput = () => [
  graph('Written', 'By clients, over all volumes of each kind.', 'binBps', {
    [KIND]: byKind('ashlar_volume_written_bytes_total'),
  }),
  graph('Read', 'By clients, over all volumes of each kind.', 'binBps', {
    [KIND]: byKind('ashlar_volume_read_bytes_total'),
  }),
  graph('Operations', 'Those that succeeded.', 'iops', { [KIND]: byKind(OPERATIONS) }),
  graph('Write latency', 'The 99th percentile.', 's', latency('write')),
  graph('Read latency', 'The 99th percentile.', 's', latency('read')),
  graph('Rounds for each operation', 'On shared quorum volumes. It rises when gateways contend for blocks.', 'none', {
    [KIND]: `${byKind('ashlar_volume_rounds_total', ROUNDS_ONLY)} / (${byKind(OPERATIONS, ROUNDS_ONLY)} > 0)`,
  }),
];

const aborts = () => [
  graph('Aborts by cause', 'Attempts that did not take effect.', 'ops', {
    [`${KIND}: {{cause}}`]: `sum by (access, protocol, cause) (${rateWithKind(ABORTS)}) > 0`,
  })
    .noValue('None')
    .span(12),
  graph('Share of attempts that abort', 'Aborts, over aborts and successful operations.', 'percentunit', {
    [KIND]: `${byKind(ABORTS)} / (${byKind(ABORTS)} + ${byKind(OPERATIONS)} > 0)`,
  }).span(12),
  graph('Volumes with the most aborts', 'The first ten.', 'ops', {
    '{{pvc}} {{volume}}': `topk(10, sum ${BY_VOLUME} (${rate(ABORTS)}) > 0)`,
  })
    .noValue('None')
    .span(12),
  graph('Retries', 'Requests sent again, or to another replica.', 'ops', {
    [KIND]: byKind('ashlar_volume_retries_total'),
  }).span(12),
];

const managers = () => [
  graph('New epochs', 'A chunk gets one when its replicas or its gateways change.', 'ops', {
    epochs: `max(${rate('ashlar_epoch_changes_total')})`,
  }),
  graph('LCR commands', "Delivered by the managers' ring. Reads and writes need none.", 'ops', {
    commands: `max(${rate('ashlar_manager_commands_total')})`,
  }),
  graph('New LCR views', 'There is one whenever a manager leaves or joins.', 'none', {
    views: `max(${increase('ashlar_manager_views_total')})`,
  }),
];

export const protocolsDashboard = () =>
  dashboard({
    uid: 'ashlar-protocols',
    title: 'Ashlar / Protocols',
    description: 'Throughput and aborts of mirror and quorum volumes, exclusive and shared.',
    rows: { Throughput: throughput(), Aborts: aborts(), 'Epochs and the LCR ring': managers() },
  });
