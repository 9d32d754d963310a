import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { condition } from './ashlar.js';

const storageCluster = (name, namespace, spec = {}) => ({
  apiVersion: 'ashlar.storage/v1alpha1',
  kind: 'StorageCluster',
  metadata: { name, namespace },
  spec,
});

export function operator(lab, ashlar) {
  const holder = () => ashlar.holder('ashlar-operator');
  const reason = async (...where) => condition(await lab.get('storagecluster', ...where), 'Ready')?.reason;

  test('the operator writes nothing while nothing changes', async () => {
    await ashlar.atRest(({ status }) => status.volumes === 1);
    const pod = await ashlar.get(`pod/${await holder()}`);
    const passes = () => ashlar.metric(pod, 'ashlar_operator_reconciles_total');
    const [writes, from] = [await ashlar.metric(pod, 'ashlar_operator_writes_total'), await passes()];
    await until('three more passes', async () => (await passes()) >= from + 3);
    expect(await ashlar.metric(pod, 'ashlar_operator_writes_total')).toBe(writes);
  });

  test('the API server refuses a bad spec, and a change that would strand the data', async () => {
    await expect(ashlar.patch({ managers: 2 })).rejects.toThrow(/spec\.managers/);
    await expect(ashlar.patch({ capacity: 'plenty' })).rejects.toThrow(/spec\.capacity/);
    await expect(ashlar.patch({ failover: { after: 'soon' } })).rejects.toThrow(/spec\.failover\.after/);
    await expect(ashlar.patch({ resources: { gateway: { limits: { memory: 'lots' } } } })).rejects.toThrow(/memory/);
    await expect(ashlar.patch({ managers: 5 })).rejects.toThrow(/managers cannot be changed/);
    await expect(ashlar.patch({ dataDir: '/mnt/other' })).rejects.toThrow(/dataDir cannot be changed/);
  });

  test('a spec that only the operator can fault shows in the status and changes nothing', async () => {
    const before = await ashlar.get('deployment/ashlar-manager-0');
    await ashlar.patch({ rebuildAfter: '900d' });
    await until('the refusal', async () => (await reason('ashlar', '--namespace=ashlar-system')) === 'InvalidSpec');
    await ashlar.patch({ rebuildAfter: '10m' });
    await ashlar.ready();
    expect((await ashlar.get('deployment/ashlar-manager-0')).spec).toEqual(before.spec);
  });

  test('a second StorageCluster is refused in its status', async () => {
    await lab.apply(storageCluster('another', 'ashlar-system', { managers: 1 }), storageCluster('stray', 'default'));
    for (const where of [['another', '--namespace=ashlar-system'], ['stray']]) {
      await until('the refusal', async () => (await reason(...where)) === 'Duplicate');
      await lab.kubectl('delete', 'storagecluster', ...where);
    }
    await ashlar.ready(({ status }) => status.managersUp === 3);
  });

  test('one of two operators leads, and the other takes over and repairs what was changed', async () => {
    await ashlar.kubectl('rollout', 'status', 'deployment/ashlar-operator');
    const [leader, pods] = [await holder(), await ashlar.pods('operator')];
    expect(pods).toHaveLength(2);
    const [leading, standby] = pods[0].metadata.name === leader ? pods : pods.toReversed();
    expect(await Promise.all([leading, standby].map((pod) => ashlar.metric(pod, 'ashlar_operator_leader')))).toEqual([
      1, 0,
    ]);
    // The standby may have led before, if the API server stalled during the install.
    const passes = (pod) => ashlar.metric(pod, 'ashlar_operator_reconciles_total');
    const [idle, from] = [await passes(standby), await passes(leading)];
    await until('two more passes', async () => (await passes(leading)) >= from + 2);
    expect(await passes(standby)).toBe(idle);

    await ashlar.kubectl('delete', 'pod', leader);
    await until('a new leader', async () => ![leader, ''].includes(await holder()));
    const replicas = async () => (await ashlar.get('deployment/ashlar-csi-controller')).spec.replicas;
    await ashlar.kubectl('scale', 'deployment/ashlar-csi-controller', '--replicas=1');
    await until('the repair', async () => (await replicas()) === 2);
  });
}
