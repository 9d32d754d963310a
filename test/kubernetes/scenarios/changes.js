import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { condition } from './ashlar.js';
import { whileWriting } from './busy.js';

export function changes(lab, ashlar, kept) {
  test('a pod keeps writing while a new spec replaces every manager and chunk server', () =>
    whileWriting(lab, async () => {
      await ashlar.patch({ verifyWrites: true, rebuildAfter: '11m' });
      for (const [name, flag] of Object.entries({
        manager: '--rebuild-after=11m',
        'chunk-server': '--verify-writes',
      })) {
        const changed = async () =>
          (await ashlar.pods(name)).filter(({ spec }) => spec.containers[0].args.includes(flag));
        await until(`the new ${name} pods`, async () => (await changed()).length === 3, { everyMs: 2000 });
      }
      await ashlar.ready((cluster) => condition(cluster, 'Redundant').status === 'True');
    }));

  test('a manager follows its label to another node, and the status says that two now share one', async () => {
    await lab.kubectl('label', 'node', 'node-1', 'ashlar.storage/manager-2=3');
    await lab.kubectl('label', 'node', 'node-3', 'ashlar.storage/manager-2-');
    const moved = async () => (await ashlar.pods('manager')).every(({ spec }) => spec.nodeName !== 'node-3');
    await until('the old pod to go', moved);
    await ashlar.kubectl('rollout', 'status', 'deployment/ashlar-manager-2');
    const { status } = await ashlar.ready((cluster) => condition(cluster, 'Redundant').reason === 'ManagersOnOneNode');
    expect(status).toMatchObject({
      clusterId: kept.clusterId,
      managersUp: 3,
      managerNodes: ['node-1', 'node-2', 'node-1'],
    });
  });
}
