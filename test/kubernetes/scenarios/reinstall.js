import { join } from 'node:path';
import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { NAMESPACE, ROOT } from './ashlar.js';
import { claim, pod, readNoise, runPod, writeNoise } from './workloads.js';

export function reinstall(lab, ashlar, kept) {
  test('helm uninstall removes every pod, and the namespace and the CRD delete without hanging', async () => {
    await lab.helm('uninstall', 'ashlar', NAMESPACE);
    await until('the pods to go', async () => (await ashlar.pods()).length === 0);
    await lab.kubectl('delete', 'namespace/ashlar-system', 'crd/storageclusters.ashlar.storage', '--timeout=120s');
  });

  test('one kubectl apply of deploy/ gives a ready cluster, which adopts the data', async () => {
    // With these zones, a fresh choice would put manager 1 on node-3.
    await lab.kubectl('label', 'nodes', 'node-1', 'node-2', 'topology.kubernetes.io/zone=a', '--overwrite');
    await lab.kubectl('label', 'nodes', 'node-3', 'topology.kubernetes.io/zone=b', '--overwrite');
    await lab.kubectl('apply', '--filename', join(ROOT, 'deploy'));
    const { status } = await ashlar.ready();
    expect(status).toMatchObject({ clusterId: kept.clusterId, managerNodes: ['node-1', 'node-2', 'node-3'] });

    await lab.apply(claim('fresh'));
    const script = [readNoise('/first/noise'), writeNoise('/fresh/noise'), readNoise('/fresh/noise')].join('\n');
    const [old, written, read] = await runPod(lab, pod('after', 'node-3', script, { mounts: ['first', 'fresh'] }));
    expect([old, read]).toEqual([kept.checksum, written]);
  });
}
