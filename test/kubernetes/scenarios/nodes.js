import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { condition } from './ashlar.js';
import { claim, storageClass } from './workloads.js';

const ZONE = 'topology.kubernetes.io/zone';

export function nodes(lab, ashlar) {
  test('a node that joins stores replicas, by the labels that it is given', async () => {
    await lab.addNode();
    for (const [node, zone] of Object.entries({ 'node-1': 'a', 'node-2': 'a', 'node-3': 'b', 'node-4': 'c' })) {
      await lab.kubectl('label', 'node', node, `${ZONE}=${zone}`);
    }
    await ashlar.ready(({ status }) => status.chunkServersUp === 4);

    await lab.apply(storageClass('zonal', { failureDomain: ZONE }), claim('zonal', { storageClassName: 'zonal' }));
    const name = await until('a volume', async () => (await lab.get('pvc/zonal')).spec.volumeName ?? false);
    const { placement } = await ashlar.json('volume', 'show', name);
    expect(placement.map(({ node }) => node).sort()).toEqual([expect.stringMatching(/node-[12]/), 'node-3', 'node-4']);
  });

  test('a node that leaves shows in the status, and the cluster stays ready and deletes nothing', async () => {
    await lab.nodes[3].kill();
    await lab.kubectl('delete', 'node', 'node-4');
    const { status } = await ashlar.ready(({ status }) => status.chunkServersUp === 3 && status.health === 'degraded');
    expect(status.volumes).toBe(2);
    expect(status.conditions).toContainEqual(expect.objectContaining({ type: 'Redundant', reason: 'VolumesDegraded' }));
    await lab.kubectl('delete', 'persistentvolumeclaim', 'zonal');
    await ashlar.ready((cluster) => condition(cluster, 'Redundant').reason === 'ChunkServersDown');
    await ashlar.json('server', 'remove', 'node-4');
    await ashlar.ready(({ status }) => status.volumes === 1 && status.health === 'healthy');
  });
}
