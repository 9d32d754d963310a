import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { claim, pod, readNoise, runPod, storageClass, warningsOf, writeNoise } from './workloads.js';

const MiB = 2 ** 20;

export function volumes(lab, ashlar) {
  const uses = { mounts: ['ext4', 'xfs'], devices: ['raw'] };
  const paths = ['/ext4/noise', '/xfs/noise', '/dev/raw'];
  // Together more than a journal holds, so that much of it is sure to reach the data files.
  const noiseBytes = 24 * MiB;

  test('ext4, XFS and raw block volumes move between nodes', async () => {
    await lab.apply(
      storageClass('xfs', { 'csi.storage.k8s.io/fstype': 'xfs' }),
      claim('ext4'),
      claim('xfs', { storageClassName: 'xfs' }),
      claim('raw', { volumeMode: 'Block' }),
    );
    const [writes, reads] = [writeNoise, readNoise].map((lines) => paths.map((path) => lines(path, noiseBytes)));
    const written = await runPod(lab, pod('writer', 'node-2', writes.join('\n'), uses));
    const types = `awk '$2 == "/ext4" || $2 == "/xfs" { print $2, $3 }' /proc/mounts | sort`;
    const read = await runPod(lab, pod('reader', 'node-3', [...reads, types].join('\n'), uses));
    expect(new Set(written).size).toBe(3);
    expect(read).toEqual([...written, '/ext4 ext4', '/xfs xfs']);
  });

  test('deleting the claims frees their space on every disk', async () => {
    // The journal and the catalogs take their room when they first need it, and keep it.
    function onDisk(node) {
      const dir = node.path('/var/lib/ashlar/chunks');
      const files = readdirSync(dir).filter((name) => name.startsWith('data-'));
      return files.reduce((sum, name) => sum + 512 * statSync(join(dir, name)).blocks, 0);
    }
    // How much of a volume is still in the journal varies, so the measure is what the one that stays may take.
    const { volumeName } = (await lab.get('persistentvolumeclaim/first')).spec;
    const keptBytes = (await ashlar.json('volume', 'show', volumeName)).allocatedBytes + MiB;
    for (const node of lab.nodes) {
      await until(`data on ${node.name}`, () => expect(onDisk(node)).toBeGreaterThan(keptBytes + noiseBytes));
    }
    await lab.kubectl('delete', 'persistentvolumeclaims', ...uses.mounts, ...uses.devices);
    await until('the volumes to go', async () => (await lab.get('persistentvolumes')).items.length === 1);
    expect((await ashlar.json('status')).volumes.total).toBe(1);
    for (const node of lab.nodes) {
      await until(`space on ${node.name}`, () => expect(onDisk(node)).toBeLessThan(keptBytes));
    }
  });

  test.each([
    ['an unknown parameter', 'misspelt', { replica: '2' }, /unknown parameter "replica"/],
    ['more replicas than nodes', 'greedy', { replicas: '5' }, /5 replicas/],
  ])("%s shows in the claim's events", async (_, name, parameters, message) => {
    await lab.apply(storageClass(name, parameters), claim(name, { storageClassName: name }));
    await until('the event', async () => expect(await warningsOf(lab, name)).toMatch(message), { seconds: 60 });
    await lab.kubectl('delete', 'persistentvolumeclaim', name);
  });
}
