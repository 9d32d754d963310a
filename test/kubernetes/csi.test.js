// What an application's owner sees of the driver, on a cluster that has snapshots. The conformance suite goes further.
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { attributesClass, installWithSnapshots, untilNothingIsLeft } from './csi-lab.js';
import { Lab } from './lab/lab.js';
import { until } from './lab/until.js';
import { claim, pod, readNoise, runPod, storageClass, writeNoise } from './scenarios/workloads.js';

const GiB = 2 ** 30;
const lab = new Lab();
let ashlar;

const classOf = (name, parameters) => ({
  ...storageClass(name, parameters),
  volumeBindingMode: 'WaitForFirstConsumer',
  allowVolumeExpansion: true,
});
const claimWith = (name, spec) => ({ ...claim(name), spec: { ...claim(name).spec, ...spec } });
const fromSnapshot = (name) => ({ dataSource: { apiGroup: 'snapshot.storage.k8s.io', kind: 'VolumeSnapshot', name } });
const patch = (name, spec) => lab.kubectl('patch', 'pvc', name, '--type=merge', '--patch', JSON.stringify({ spec }));
const exec = async (script) => (await lab.kubectl('exec', 'user', '--', 'sh', '-ec', script)).trim();
const eventually = (what, check) => until(what, check, { everyMs: 1500 });
const volumeOf = async (name) => ashlar.json('volume', 'show', (await lab.get('pvc', name)).spec.volumeName);
const described = (name, sentence) =>
  eventually(`${name} to explain`, async () => expect(await lab.kubectl('describe', 'pvc', name)).toMatch(sentence));

const MISTAKES = [
  ['misspelt', { storageClassName: 'misspelt' }, /unknown parameter "replica": the parameters are/],
  ['greedy', { storageClassName: 'greedy' }, /5 replicas/],
  ['huge', { resources: { requests: { storage: '16Ti' } } }, /no room for 16 TiB.*ask for less/],
  ['shared', { accessModes: ['ReadWriteMany'] }, /use ReadWriteOnce, or set volumeMode to Block/],
  ['orphan', fromSnapshot('absent'), /"absent" not found/],
  ['fixed', { volumeAttributesClassName: 'fixed' }, /cannot set "protocol": its parameters are replicas/],
];

beforeAll(async () => {
  await lab.start(3);
  ashlar = await installWithSnapshots(lab);
  await lab.apply(
    classOf('single', { replicas: '1', 'csi.storage.k8s.io/fstype': 'xfs' }),
    classOf('misspelt', { replica: '2' }),
    classOf('greedy', { replicas: '5' }),
    attributesClass('three', { replicas: '3' }),
    attributesClass('fixed', { protocol: 'quorum' }),
    claim('data', { storageClassName: 'single' }),
    pod('user', 'node-3', 'sleep infinity', { mounts: ['data'] }),
    ...MISTAKES.flatMap(([name, spec]) => [claimWith(name, spec), pod(name, 'node-1', 'true', { mounts: [name] })]),
  );
  await lab.kubectl('wait', '--for=condition=Ready', 'pod/user', '--timeout=240s');
});
afterAll(() => lab.stop());
afterEach(async ({ task }) => {
  if (task.result.state === 'fail') console.error(await ashlar.describe());
});

test.each(MISTAKES)('the claim "%s", which waits for its pod, says what to change', async (name, _, sentence) => {
  await described(name, sentence);
  await lab.kubectl('delete', `pod/${name}`, `pvc/${name}`, '--wait=false');
});

test("a volume is stored on its pod's node, and tied to none", async () => {
  const { name, placement, claim } = await volumeOf('data');
  expect(claim).toEqual({ namespace: 'default', name: 'data' });
  expect(placement.map(({ node }) => node)).toEqual(['node-3']);
  expect((await lab.get('pv', name)).spec.nodeAffinity).toBeUndefined();
});

test('the scheduler is told the room for each class', async () => {
  await eventually('the capacities', async () => {
    const { items } = await ashlar.get('csistoragecapacities');
    const of = (name) => items.filter(({ storageClassName }) => storageClassName === name).map((item) => item.capacity);
    expect(of('greedy')).toEqual(['0', '0', '0']);
    expect(of('ashlar').map((capacity) => parseInt(capacity) > 0)).toEqual([true, true, true]);
  });
});

test('a volume in use gains replicas and grows, and its snapshot is read on another node', async () => {
  const checksum = await exec(writeNoise('/data/noise'));
  await patch('data', { volumeAttributesClassName: 'three', resources: { requests: { storage: '2Gi' } } });
  await eventually('the claim to change', async () =>
    expect((await lab.get('pvc/data')).status).toMatchObject({
      currentVolumeAttributesClassName: 'three',
      capacity: { storage: '2Gi' },
    }),
  );
  expect(await exec('echo $(($(stat -f -c "%S * %b" /data)))').then(Number)).toBeGreaterThan(1.5 * GiB);
  await eventually('three current replicas', async () => {
    const volume = await volumeOf('data');
    expect(volume).toMatchObject({ replicas: 3, minReplicas: 2, health: 'healthy' });
    expect(volume.placement).toHaveLength(3);
  });

  const spec = { volumeSnapshotClassName: 'ashlar', source: { persistentVolumeClaimName: 'data' } };
  await lab.apply({
    apiVersion: 'snapshot.storage.k8s.io/v1',
    kind: 'VolumeSnapshot',
    metadata: { name: 'then' },
    spec,
  });
  await eventually('the snapshot', async () => (await lab.get('volumesnapshot/then')).status.readyToUse === true);
  await exec(writeNoise('/data/noise'));
  const resources = { requests: { storage: '2Gi' } };
  await lab.apply(
    claimWith('copy', {
      ...fromSnapshot('then'),
      storageClassName: 'single',
      accessModes: ['ReadOnlyMany'],
      resources,
    }),
  );
  expect(await runPod(lab, pod('reader', 'node-2', readNoise('/copy/noise'), { mounts: ['copy'] }))).toEqual([
    checksum,
  ]);
});

test("kubelet's metrics have the volume's use", async () => {
  await eventually('the metrics', async () => {
    const metrics = await lab.kubectl('get', '--raw=/api/v1/nodes/node-3/proxy/metrics');
    const value = (name) => Number(new RegExp(`^kubelet_volume_stats_${name}{.*"data"} (.+)$`, 'm').exec(metrics)[1]);
    expect(value('used_bytes')).toBeGreaterThan(0);
    expect(value('capacity_bytes')).toBeGreaterThan(0.9 * GiB);
    expect(value('inodes_used')).toBeGreaterThan(0);
  });
});

test('deleting the claims and then the snapshot leaves nothing', async () => {
  await lab.kubectl('delete', 'pods,persistentvolumeclaims', '--all');
  expect((await ashlar.json('status')).snapshots.total).toBe(1);
  await lab.kubectl('delete', 'volumesnapshot/then');
  await untilNothingIsLeft(lab, ashlar);
});
