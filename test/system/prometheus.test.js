// One story, told in order: a known load, then one fault after another. At each step the dashboards' queries and the
// alerts' expressions must give the answers that follow from it.
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { allMetrics } from '../../monitoring/reference.js';
import { parseSettings } from '../../src/admin/spec.js';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { damageBlocks, labelledData } from '../cluster/damage.js';
import { sharedCluster } from '../cluster/fixtures.js';
import { sumOf, until } from '../cluster/harness.js';
import { rawBlock } from './csi/capabilities.js';
import { DAY_MS, Stage } from './monitoring/stage.js';
import { about, between, increaseOf, rateOf } from './monitoring/viewer.js';

const CAPACITY = 96 * MiB;
const SIZE = 16 * MiB;
const SERVERS = ['chunk-0', 'chunk-1', 'chunk-2'];
const CLAIM = { volume: 'pvc-1', pvc: 'orders', pvc_namespace: 'shop' };
/** Beside the claim's, which is an exclusive mirror. Those with one replica have it on node-0. */
const VOLUMES = {
  quorum: { protocol: 'quorum' },
  'shared-mirror': {},
  'shared-quorum': { protocol: 'quorum' },
  impatient: { minReplicas: '3', ioDeadline: '300ms' },
  patient: { minReplicas: '3' },
  single: { replicas: '1' },
  growing: { replicas: '1' },
};

const cluster = sharedCluster({ tls: true, capacity: CAPACITY, scrubRate: '2Mi' });
const stage = new Stage(cluster);
const clients = {};
const block = Buffer.alloc(BLOCK, 1);
const data = labelledData(8 * MiB);

const onCluster = (panels, options) => stage.viewer.shows('ashlar-cluster', panels, options);
const onProtocols = (panels) => stage.viewer.shows('ashlar-protocols', panels);
const onVolume = (volume, panels, options) => stage.viewer.shows('ashlar-volume', panels, { volume, ...options });
const alerts = (expected = {}) => stage.viewer.alerts(expected);
const eachServer = (valueOf) => Object.fromEntries(SERVERS.map((name) => [name, valueOf(name)]));
const times = (count, action) => Promise.all(Array.from({ length: count }, (_, n) => action(n)));

/** The most that a histogram can make of the time that `action` takes, in seconds: no bucket spans more than 5 times. */
async function latencyBound(action) {
  const began = performance.now();
  await action();
  return Math.max(0.01, (5 * (performance.now() - began)) / 1000);
}

const provision = () =>
  stage.csi.CreateVolume({
    name: CLAIM.volume,
    capacityRange: { requiredBytes: SIZE },
    volumeCapabilities: [rawBlock()],
    parameters: { 'csi.storage.k8s.io/pvc/name': CLAIM.pvc, 'csi.storage.k8s.io/pvc/namespace': CLAIM.pvc_namespace },
  });

beforeAll(async () => {
  await stage.open();
  await provision();
  for (const [name, parameters] of Object.entries(VOLUMES)) {
    const settings = parseSettings(parameters, name.startsWith('shared'));
    await cluster.admin.createVolume({ name, sizeBytes: SIZE, ...settings }, { node: 'node-0' });
  }
  for (const name of [CLAIM.volume, ...Object.keys(VOLUMES)]) clients[name] = await cluster.connect(name);
});
afterAll(() => stage.close());

test('a healthy cluster looks so, and no alert holds', async () => {
  await onCluster({
    'Unavailable volumes': { unavailable: 0 },
    'Degraded volumes': { degraded: 0 },
    'Healthy volumes': { healthy: 8 },
    'Chunk servers down': { down: 0 },
    'Managers in the majority': { share: 1 },
    'First certificate expires in': { left: about((30 * DAY_MS) / 1000) },
    'Volumes that need attention': {},
    'Managers in each view': { 'manager-0': 3, 'manager-1': 3, 'manager-2': 3 },
    Leases: eachServer(() => 1),
    Damage: {},
  });
  await onVolume(CLAIM.volume, {
    Health: { health: 0 },
    Size: { size: SIZE },
    Gateways: { 'node-0: exclusive mirror': 1 },
    Replicas: { wanted: 3, current: 3 },
  });
  const offers = (...question) => stage.viewer.offers('ashlar-volume', ...question);
  await offers('namespace', {}, ['shop']);
  await offers('pvc', { namespace: 'shop' }, ['orders']);
  await offers('volume', { namespace: 'shop', pvc: 'orders' }, [CLAIM.volume]);
  await offers('volume', { namespace: '.*', pvc: '.*' }, Object.keys(clients));
  await alerts();
});

test('a snapshot takes a new epoch for its volume, and one to confirm its own replicas', async () => {
  await stage.beginWindow();
  await cluster.admin.createSnapshot(CLAIM.volume, 'nightly');
  await onProtocols({ 'New epochs': { epochs: rateOf(2) } });
});

test('a known load shows as that throughput, for each volume, protocol and server', async () => {
  const loads = {
    'exclusive mirror': { volume: CLAIM.volume, writes: 200, reads: 100 },
    'exclusive quorum': { volume: 'quorum', writes: 20, reads: 60 },
    'shared mirror': { volume: 'shared-mirror', writes: 30, reads: 10 },
    'shared quorum': { volume: 'shared-quorum', writes: 5, reads: 15 },
  };
  await stage.beginWindow();
  for (const { volume, writes, reads } of Object.values(loads)) {
    await times(writes, (n) => clients[volume].write(n * BLOCK, block));
    await times(reads, (n) => clients[volume].read(n * BLOCK, BLOCK));
  }
  await clients[CLAIM.volume].zero(8 * MiB, 8 * MiB);

  await onVolume(CLAIM.volume, {
    Throughput: { written: rateOf(200 * BLOCK), read: rateOf(100 * BLOCK) },
    Operations: { write: rateOf(200), read: rateOf(100), zero: rateOf(1) },
    'Trimmed and zeroed': { zeroed: rateOf(8 * MiB) },
  });
  const eachKind = (totalOf) =>
    Object.fromEntries(Object.entries(loads).map(([kind, it]) => [kind, rateOf(totalOf(it))]));
  const rounds = await stage.counted('gateway-0', 'ashlar_volume_rounds_total')();
  await onProtocols({
    Written: eachKind(({ writes }) => writes * BLOCK),
    Read: eachKind(({ reads }) => reads * BLOCK),
    Operations: eachKind(({ writes, reads }) => writes + reads),
    'Rounds for each operation': { 'shared quorum': about(rounds / 20) },
  });
  const served = (way) => eachServer((name) => rateOf(stage.counted(name, `ashlar_server_${way}_bytes_total`)));
  await onCluster({
    'Writes to each server': served('written'),
    'Reads from each server': served('read'),
    'Busiest volumes': {
      'orders pvc-1': rateOf(300 * BLOCK),
      quorum: rateOf(80 * BLOCK),
      'shared-mirror': rateOf(40 * BLOCK),
      'shared-quorum': rateOf(20 * BLOCK),
    },
  });
  await alerts();
});

test('a slow disk shows in the latencies, and draws out a resync', async () => {
  const client = clients[CLAIM.volume];
  await clients.growing.write(0, Buffer.alloc(2 * MiB, 2));
  await stage.beginWindow();
  const readBound = await latencyBound(() => times(4, () => client.read(0, BLOCK)));
  let writeBound;
  await stage.withSlowDisk('chunk-2', 300, async () => {
    writeBound = await latencyBound(() => times(2, (n) => client.write(n * BLOCK, block)));
    await cluster.admin.setRedundancy('growing', parseSettings({}));
    await cluster.untilHealth('growing', 'healthy');
  });

  const [slow, quick] = [between(0.25, writeBound), between(1e-6, readBound)];
  await onVolume(CLAIM.volume, {
    Latency: { 'write median': slow, 'write 99%': slow, 'read median': quick, 'read 99%': quick },
  });
  const buckets = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10].map((le) => [
    le,
    rateOf(stage.counted('gateway-0', 'ashlar_volume_operation_duration_seconds_bucket', { ...CLAIM, le })),
  ]);
  await onVolume(CLAIM.volume, { 'Latency of all operations': { ...Object.fromEntries(buckets), '+Inf': rateOf(6) } });
  await onProtocols({ 'Write latency': { 'exclusive mirror': slow }, 'Read latency': { 'exclusive mirror': quick } });
  await onCluster({
    'Sync latency': eachServer((name) => between(name === 'chunk-2' ? 0.25 : 1e-6, 2.5)),
    'Resync rate': { 'chunk-0': 0, 'chunk-1': rateOf(2 * MiB), 'chunk-2': rateOf(2 * MiB) },
  });
  await onCluster({ 'Chunks to resync': { 'chunk-0': 0, 'chunk-1': between(0, 1), 'chunk-2': 1 } }, { peak: true });
  await onVolume('growing', { 'Resyncing chunks': { chunks: 1 } }, { peak: true });
  await onCluster({ 'Chunks to resync': eachServer(() => 0) });
  await alerts();
});

test('a scrub shows its progress, and the damage that it can and cannot repair', async () => {
  await clients[CLAIM.volume].write(2 * MiB, data.subarray(0, 6 * MiB));
  await clients.single.write(0, data.subarray(6 * MiB));
  await stage.beginWindow();
  damageBlocks(cluster.process('chunk-1').dataDir, [1]);
  damageBlocks(cluster.process('chunk-0').dataDir, [(6 * MiB) / BLOCK]);
  const checked = [];
  for (const volume of [CLAIM.volume, 'single']) {
    const token = await cluster.admin.startScrub(volume);
    const done = () => cluster.admin.scrubProgress(token).then((progress) => progress.done && progress);
    checked.push((await until(`${volume} is scrubbed`, done)).checkedBytes);
  }

  const errorsOf = (name) => cluster.metric(name, 'ashlar_checksum_errors_total');
  await onCluster({ 'Chunks to scrub': eachServer(() => 1) }, { peak: true });
  await onCluster({
    'Chunks to scrub': eachServer(() => 0),
    'Scrub rate': eachServer((name) => rateOf(checked[0] / 3 + (name === 'chunk-0' ? checked[1] : 0))),
    Damage: {
      'chunk-1 checksum errors': await errorsOf('chunk-1'),
      'chunk-1 repaired blocks': 1,
      'chunk-0 checksum errors': await errorsOf('chunk-0'),
      'chunk-0 unrepaired blocks': 1,
    },
  });
  const [zero, one] = [0, 1].map((n) => ({ server: `chunk-${n}`, node: `node-${n}` }));
  await alerts({ AshlarChecksumErrors: [zero, one], AshlarUnrepairedBlocks: [zero] });
});

test("a deleted volume's series go away", async () => {
  const series = () => stage.prometheus.query('count by (instance) ({volume="single"})');
  await until('the gateway and the managers report it', async () => (await series()).length === 4);
  await clients.single.close();
  await until('it is deleted', () => cluster.admin.deleteVolume('single').then(() => true));
  for (const name of Object.keys(stage.targets))
    await until(`${name} has dropped it`, async () => !(await stage.scrape(name)).includes('"single"'));
  await until('Prometheus has dropped it', async () => (await series()).length === 0);
});

test('CSI calls, reconciles, refused peers and old certificates show', async () => {
  const mistake = () => expect(stage.csi.DeleteVolume({})).rejects.toThrow('INVALID_ARGUMENT');
  // A call's series begin with the first such call.
  await mistake();
  await stage.beginWindow('csi');
  stage.operator.run();
  const bound = await latencyBound(async () => {
    for (let n = 0; n < 3; n++) await provision();
    await times(6, mistake);
  });
  const [host, port] = cluster.process('chunk-1').address.split(':');
  await times(4, () => once(connect(port, host).end('not TLS\n').resume(), 'close').catch(() => undefined));

  await onCluster({
    'CSI calls': { CreateVolume: rateOf(3), DeleteVolume: rateOf(6) },
    'Failed CSI calls': { 'DeleteVolume INVALID_ARGUMENT': rateOf(6) },
    'CSI latency': { CreateVolume: between(1e-6, bound), DeleteVolume: between(1e-6, bound) },
    'TLS refusals': { 'no-certificate': rateOf(4), foreign: 0, expired: 0, role: 0, node: 0 },
  });
  const certify = (ageDays) => stage.certify('chunk-2', { role: 'chunk-server', name: 'node-2' }, ageDays, 100);
  await certify(80);
  await alerts({
    AshlarReconcileFailing: [{ instance: 'operator' }],
    AshlarCertificateExpiring: [{ instance: 'chunk-2' }],
  });
  stage.operator.admit();
  await certify(98);
  await alerts({ AshlarCertificateAlmostExpired: [{ instance: 'chunk-2' }] });
  const passes = (result) => stage.counted('operator', 'ashlar_operator_reconciles_total', { result });
  await until('a pass succeeds', passes('ok'));
  await onCluster({
    'First certificate expires in': { left: about((2 * DAY_MS) / 1000) },
    Reconciles: { ok: rateOf(passes('ok')), error: rateOf(passes('error')) },
  });
});

test("every process's metrics follow Prometheus' conventions, and are those of the reference", async () => {
  const [documented, found] = [new Map(allMetrics().map((metric) => [metric.name, metric])), new Set()];
  for (const name of Object.keys(stage.targets)) {
    const input = await stage.scrape(name);
    const { status, stdout, stderr } = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
    expect({ name, status, problems: stdout + stderr }).toEqual({ name, status: 0, problems: '' });
    for (const [, metric, type] of input.matchAll(/^# TYPE (ashlar_\w+) (\w+)/gm)) found.add(`${metric} ${type}`);
    for (const [, metric, labels] of input.matchAll(/^(ashlar_\w+?)(?:_bucket|_sum|_count)?{(.*)}/gm))
      for (const label of labels.match(/\w+(?==")/g))
        expect(['le', ...documented.get(metric).labelNames]).toContain(label);
  }
  expect(found).toEqual(new Set([...documented.values()].map(({ name, type }) => `${name} ${type}`)));
});

let stalled;

test('a dead chunk server shows, with the volumes that it degrades and stops', async () => {
  await stage.beginWindow();
  // The gateway reads from the server on its own node, and has to ask another.
  process.kill(cluster.process('chunk-0').pid, 'SIGKILL');
  await until('a read is retried', async () => {
    await clients[CLAIM.volume].read(0, BLOCK);
    return stage.counted('gateway-0', 'ashlar_volume_retries_total', CLAIM)();
  });
  await cluster.untilHealth('patient', 'unavailable');
  stalled = clients.patient.write(0, block);
  await expect(clients.impatient.write(0, block)).rejects.toThrow('error 5');

  const degraded = [CLAIM.volume, 'quorum', 'shared-mirror', 'shared-quorum', 'growing'];
  await onCluster({
    'Unavailable volumes': { unavailable: 2 },
    'Degraded volumes': { degraded: 5 },
    'Healthy volumes': { healthy: 0 },
    'Chunk servers down': { down: 1 },
    'Volumes that need attention': {
      ...Object.fromEntries(degraded.map((name) => [name, 1])),
      patient: 2,
      impatient: 2,
    },
    'Volumes and snapshots that lack replicas': {
      'degraded volumes': 5,
      'unavailable volumes': 2,
      'degraded snapshots': 1,
      'unavailable snapshots': 0,
    },
    Evictions: { evictions: increaseOf(stage.counted('manager-0', 'ashlar_server_evictions_total')) },
  });
  const retries = (labels) => rateOf(stage.counted('gateway-0', 'ashlar_volume_retries_total', labels));
  await onVolume(CLAIM.volume, {
    Health: { health: 1 },
    Replicas: { wanted: 3, current: 2 },
    Retries: { retries: retries(CLAIM) },
  });
  await onVolume('patient', { Health: { health: 2 }, 'Waiting operations': { waiting: 1 } });
  await onProtocols({
    Retries: { 'exclusive mirror': retries(), 'exclusive quorum': 0, 'shared mirror': 0, 'shared quorum': 0 },
    'New epochs': { epochs: rateOf(stage.counted('manager-0', 'ashlar_epoch_changes_total')) },
    'LCR commands': { commands: rateOf(stage.counted('manager-0', 'ashlar_manager_commands_total')) },
  });
  await alerts({
    AshlarServerDown: [{ server: 'chunk-0', node: 'node-0' }],
    AshlarVolumeDegraded: [CLAIM, ...degraded.slice(1).map((volume) => ({ volume }))],
    AshlarVolumeUnavailable: [{ volume: 'patient' }, { volume: 'impatient' }],
    AshlarSnapshotsDegraded: [{}],
    AshlarVolumeStalled: [{ volume: 'patient', instance: 'gateway-0' }],
    AshlarVolumeErrors: [{ volume: 'impatient', cause: 'deadline' }],
  });
});

test('writes that pass their deadline show as aborts', async () => {
  await stage.beginWindow();
  await times(30, (n) => expect(clients.impatient.write(n * BLOCK, block)).rejects.toThrow('error 5'));
  await times(90, () => clients[CLAIM.volume].read(0, BLOCK));
  await onVolume('impatient', {
    Aborts: { deadline: rateOf(30), epoch: 0, conflict: 0, 'no-space': 0 },
    Errors: { deadline: rateOf(30), damaged: 0, fenced: 0, 'no-space': 0 },
    'Waiting operations': { waiting: 0 },
  });
  await onProtocols({
    'Aborts by cause': { 'exclusive mirror: deadline': rateOf(30) },
    'Share of attempts that abort': { 'exclusive mirror': about(30 / 120) },
    'Volumes with the most aborts': { impatient: rateOf(30) },
  });
  await alerts({ AshlarHighAbortRate: [{ volume: 'impatient' }] });
});

test('the alerts end when the server returns, and others begin when the disks fill', async () => {
  await cluster.start('chunk-0');
  await stalled;
  const ended = ['ServerDown', 'VolumeDegraded', 'VolumeUnavailable', 'SnapshotsDegraded', 'VolumeStalled'];
  await alerts(Object.fromEntries(ended.map((name) => [`Ashlar${name}`, []])));

  await cluster.createVolume('filler', CAPACITY);
  const filler = await cluster.connect('filler');
  const piece = Buffer.alloc(MiB, 3);
  let end = 0;
  const fillTo = async (share) => {
    const free = sumOf(await stage.scrape('chunk-1'), 'ashlar_server_free_bytes');
    for (let left = free - (1 - share) * CAPACITY; left > 0; left -= MiB, end += MiB) await filler.write(end, piece);
  };
  const servers = SERVERS.map((server) => ({ server }));
  await fillTo(0.85);
  await onCluster({
    Fullness: eachServer(() => between(0.8, 0.9)),
    Space: { capacity: 3 * CAPACITY, used: about(0.85 * 3 * CAPACITY), free: between(0.3 * CAPACITY, 0.6 * CAPACITY) },
  });
  await alerts({ AshlarDiskFilling: servers });
  await fillTo(0.96);
  await alerts({ AshlarDiskAlmostFull: servers });
});

test('the managers are lost one by one', async () => {
  const kill = (name) => process.kill(cluster.process(name).pid, 'SIGKILL');
  await stage.beginWindow();
  kill('manager-2');
  await onCluster({
    'Managers in the majority': { share: 2 / 3 },
    'Managers in each view': { 'manager-0': 2, 'manager-1': 2 },
  });
  const views = stage.counted('manager-0', 'ashlar_manager_views_total');
  await until('the new view is counted', views);
  await onProtocols({ 'New LCR views': { views: increaseOf(views) } });
  await alerts({ AshlarManagerDown: [{}] });

  kill('manager-1');
  await until('there is no majority', async () => !(await cluster.metric('manager-0', 'ashlar_manager_view_members')));
  provision().catch(() => undefined);
  // What the last manager remembers is not passed off as the truth.
  await onCluster({ 'Managers in the majority': { share: 0 }, 'Healthy volumes': {}, Leases: eachServer(() => 0) });
  await alerts({ AshlarManagerMajorityLost: [{}], AshlarManagerDown: [], AshlarCsiStepStuck: [{ instance: 'csi' }] });
  await onCluster({ 'Oldest CSI step': { age: (age, seconds) => age > 5 && age < seconds } }, { peak: true });

  kill('manager-0');
  await alerts({ AshlarManagersNotScraped: [{}], AshlarManagerMajorityLost: [{}] });
});

test('no query and no alert was left out', () => expect(stage.viewer.unchecked()).toEqual([]));
