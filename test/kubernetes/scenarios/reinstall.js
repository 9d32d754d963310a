import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { NAMESPACE, ROOT } from './ashlar.js';
import { claim, pod, readNoise, runPod, writeNoise } from './workloads.js';

export function reinstall(lab, ashlar, kept) {
  const detached = () =>
    until('every volume to be detached', async () => (await lab.get('volumeattachments')).items.length === 0);

  test('helm uninstall removes every pod, and the namespace and the CRD delete without hanging', async () => {
    await kept.ledger.stop();
    await detached();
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

  test('`ashlar wipe` refuses while Ashlar is installed or without the phrase, and then leaves nothing of it', async () => {
    const wipe = (typed) => lab.run([process.execPath, join(ROOT, 'bin/ashlar.js'), 'wipe'], `${typed}\n`);
    const onDisk = () => lab.nodes.slice(0, 3).map((node) => readdirSync(node.path('/var/lib/ashlar')).sort());
    await expect(wipe('wipe lab')).rejects.toThrow(/still installed/);
    await detached();
    await lab.kubectl('delete', 'namespace/ashlar-system', '--timeout=170s');
    writeFileSync(lab.nodes[0].path('/var/lib/ashlar/manager-notes'), 'not ours');

    await expect(wipe('yes')).rejects.toThrow(/nothing was wiped/);
    expect(onDisk()[1]).toEqual(['chunks', 'manager-1']);
    expect(await wipe('wipe lab')).toMatch(/^Wiped 3 nodes/);
    expect(onDisk()).toEqual([['manager-notes'], [], []]);
    const marks = (await lab.get('nodes')).items.flatMap(({ metadata }) =>
      Object.keys({ ...metadata.labels, ...metadata.annotations }),
    );
    expect(marks.filter((key) => key.startsWith('ashlar.storage/'))).toEqual([]);
  });
}
