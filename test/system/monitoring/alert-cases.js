// `series` are in promtool's notation, with a sample each minute: `2x9` is ten 2s, and `0+5x9` rises by 5 from 0.
// `silent` lists minutes without the alert. `fires` maps a minute to the labels and description of each one then.
const DAY = 86_400;
const CLAIM = { volume: 'pvc-1', pvc: 'orders', pvc_namespace: 'shop' };
const NAMED = 'pvc-1 (PVC shop/orders)';

const of = (metric, ...labels) => {
  const pairs = Object.entries(Object.assign({}, ...labels)).map(([name, value]) => `${name}="${value}"`);
  return `ashlar_${metric}{${pairs}}`;
};
const at = (instance) => ({ job: 'ashlar', instance });
const server = (name) => ({ ...at(name), server: name, node: `node-${name}` });
const servers = (...names) => Object.fromEntries(names.map((name) => [of('server_info', server(name)), '1x600']));
const disk = (name, free) => ({
  ...servers(name),
  [of('server_capacity_bytes', at(name))]: '1000x600',
  [of('server_free_bytes', at(name))]: free,
});
const operations = (volume, values) => ({
  [of('volume_operation_duration_seconds_count', at('g'), volume, { operation: 'write' })]: values,
  [of('volume_operation_duration_seconds_count', at('g'), volume, { operation: 'zero' })]: '0x60',
});
const aborts = (volume, values) => ({ [of('volume_aborts_total', at('g'), volume, { cause: 'conflict' })]: values });
const view = (name, values) => ({ [of('manager_view_members', at(name))]: values });
const certificate = (name, lifetimeDays, daysLeft) => ({
  [of('tls_certificate_lifetime_seconds', at(name))]: `${lifetimeDays * DAY}x60`,
  [of('tls_certificate_expiry_timestamp_seconds', at(name))]: `${daysLeft * DAY}x60`,
});
const reconciles = (name, ok, error) => ({
  [of('operator_reconciles_total', at(name), { result: 'ok' })]: ok,
  [of('operator_reconciles_total', at(name), { result: 'error' })]: error,
});

export const CASES = [
  {
    alert: 'AshlarVolumeUnavailable',
    series: {
      [of('volume_health', at('m0'), CLAIM)]: '0 2 0 2x5 1',
      [of('volume_health', at('m1'), CLAIM)]: '0 2 0 2x5 1',
      [of('volume_health', at('m0'), { volume: 'degraded' })]: '1x9',
    },
    silent: [1, 3, 9],
    fires: { 4: [[CLAIM, `Writes to ${NAMED} wait until more of its replicas are back.`]] },
  },
  {
    alert: 'AshlarVolumeDegraded',
    series: { [of('volume_health', at('m0'), { volume: 'plain' })]: '0 1x20 0' },
    silent: [15, 22],
    fires: { 16: [[{ volume: 'plain' }, 'plain works, with fewer replicas than it should have.']] },
  },
  {
    alert: 'AshlarSnapshotsDegraded',
    series: {
      ...view('m0', '2x60'),
      [of('snapshots', at('m0'), { health: 'healthy' })]: '7x60',
      [of('snapshots', at('m0'), { health: 'degraded' })]: '0x19 2x40',
      [of('snapshots', at('m0'), { health: 'unavailable' })]: '0x19 1x40',
      // It is cut off, and remembers an old failure.
      ...view('m1', '0x60'),
      [of('snapshots', at('m1'), { health: 'degraded' })]: '9x60',
    },
    silent: [19, 34],
    fires: { 35: [[{}, 'Snapshots with fewer replicas than they should have: 3.']] },
  },
  {
    alert: 'AshlarVolumeStalled',
    series: {
      [of('volume_pending_operations', at('g'), CLAIM)]: '8x20',
      ...operations(CLAIM, '0+100x5 500x14'),
      [of('volume_pending_operations', at('g'), { volume: 'idle' })]: '0x20',
      ...operations({ volume: 'idle' }, '5x20'),
    },
    silent: [5, 6],
    fires: {
      8: [
        [{ ...at('g'), ...CLAIM }, `Clients of ${NAMED} are waiting at g, and no operation has succeeded for minutes.`],
      ],
    },
  },
  {
    alert: 'AshlarVolumeErrors',
    series: {
      [of('volume_errors_total', at('g'), CLAIM, { cause: 'no-space' })]: '0x4 1x30',
      [of('volume_errors_total', at('g'), CLAIM, { cause: 'fenced' })]: '0+1x35',
    },
    silent: [4, 16],
    fires: { 5: [[{ ...CLAIM, cause: 'no-space' }, `Operations on ${NAMED} have failed with the cause no-space.`]] },
  },
  {
    alert: 'AshlarHighAbortRate',
    series: {
      ...operations(CLAIM, '0+900x30'),
      ...aborts(CLAIM, '0+100x30'),
      ...operations({ volume: 'busy' }, '0+9600x30'),
      ...aborts({ volume: 'busy' }, '0+400x30'),
      ...operations({ volume: 'nearly-idle' }, '0+1x30'),
      ...aborts({ volume: 'nearly-idle' }, '0+1x30'),
    },
    silent: [10],
    fires: { 20: [[CLAIM, `10% of the attempts on ${NAMED} abort.`]] },
  },
  {
    alert: 'AshlarServerDown',
    series: {
      [of('server_up', server('a'), at('m0'))]: '1 0x9 1',
      [of('server_up', server('a'), at('m1'))]: '1 0x9 1',
      [of('server_up', server('b'), at('m0'))]: '1x11',
    },
    silent: [5, 11],
    fires: { 6: [[{ server: 'a', node: 'node-a' }, 'The managers do not hear from a on node-a.']] },
  },
  {
    alert: 'AshlarDiskFilling',
    series: {
      ...disk('low', '150x60'),
      ...disk('falling', '390-1x60'),
      ...disk('steady', '300x60'),
      ...disk('roomy', '900-1x60'),
    },
    silent: [29],
    fires: {
      40: [
        [server('low'), 'low on node-low has 15% of its capacity free.'],
        [server('falling'), 'falling on node-falling has 35% of its capacity free.'],
      ],
    },
  },
  {
    alert: 'AshlarDiskAlmostFull',
    series: {
      ...disk('a', '60x4 40x10'),
      // While its store is being recovered, a server reports zeros.
      ...disk('recovering', '0x15'),
      [of('server_capacity_bytes', at('recovering'))]: '0x15',
    },
    silent: [4, 6],
    fires: { 7: [[server('a'), 'a on node-a has 4% of its capacity free, and takes no new replicas.']] },
  },
  {
    alert: 'AshlarChecksumErrors',
    series: {
      ...servers('a', 'b', 'clean'),
      [of('checksum_errors_total', at('a'))]: '0x69 1x200',
      // It found them before it was first scraped.
      [of('checksum_errors_total', at('b'))]: '_x140 3x130',
      [of('checksum_errors_total', at('clean'))]: '0x270',
    },
    silent: [69, 135, 205],
    fires: {
      70: [[server('a'), 'a on node-a has found damaged blocks in the last hour.']],
      141: [[server('b'), 'b on node-b has found damaged blocks in the last hour.']],
    },
  },
  {
    alert: 'AshlarUnrepairedBlocks',
    series: { ...servers('a'), [of('unrepaired_blocks_total', at('a'))]: '0x4 2x70' },
    silent: [4, 70],
    fires: {
      5: [
        [server('a'), 'A scrub of a on node-a found damaged blocks of which no replica that answered has a good copy.'],
      ],
    },
  },
  {
    alert: 'AshlarManagerMajorityLost',
    // One is cut off, then the other two lose each other, then they are back, then all are dead.
    series: {
      ...view('m0', '2x4 0x4 2x4 stale'),
      ...view('m1', '0x14 stale'),
      [of('server_leased', at('a'))]: '1x4 0x4 1x4 0x9',
    },
    silent: [4, 5, 12],
    fires: Object.fromEntries(
      [6, 17].map((minute) => [
        minute,
        [[{}, 'No volume can be created, attached or repaired, and I/O that meets a failure waits.']],
      ]),
    ),
  },
  // The managers are only not scraped.
  { alert: 'AshlarManagerMajorityLost', series: { [of('server_leased', at('a'))]: '1x9' }, silent: [9] },
  {
    alert: 'AshlarManagerDown',
    series: { ...view('m0', '5x4 3x14 0x20'), [of('managers', at('m0'))]: '5x40' },
    silent: [14, 35],
    fires: { 15: [[{}, 'Managers outside the view: 2.']] },
  },
  {
    alert: 'AshlarManagersNotScraped',
    series: view('m0', '3x4 stale'),
    silent: [4, 14],
    fires: { 15: [[{}, "No alert on the volumes' health can fire."]] },
  },
  {
    alert: 'AshlarCertificateExpiring',
    series: { ...certificate('late', 365, 29), ...certificate('long', 365, 60), ...certificate('short', 2, 1) },
    silent: [14],
    fires: { 15: [[at('late'), 'The certificate of late expires in 28d 23h 45m 0s.']] },
  },
  {
    alert: 'AshlarCertificateAlmostExpired',
    series: { ...certificate('late', 365, 2), ...certificate('long', 365, 10), ...certificate('short', 2, 1) },
    silent: [0],
    fires: { 1: [[at('late'), 'late loses its connections in 1d 23h 59m 0s.']] },
  },
  {
    alert: 'AshlarCsiStepStuck',
    series: {
      [of('csi_oldest_step_age_seconds', at('n'), { pod: 'csi-node-x' })]: '0+60x20',
      [of('csi_oldest_step_age_seconds', at('busy'))]: '2x20',
    },
    silent: [10],
    fires: { 11: [[{ ...at('n'), pod: 'csi-node-x' }, 'A step in csi-node-x has run for 11m 0s.']] },
  },
  {
    alert: 'AshlarReconcileFailing',
    series: {
      ...reconciles('failing', '4x30', '0+30x30'),
      ...reconciles('unlucky', '0+20x30', '0+1x30'),
      ...reconciles('standby', '0x30', '0x30'),
    },
    silent: [10],
    fires: { 11: [[at('failing'), '100% of the passes of failing fail.']] },
  },
];
