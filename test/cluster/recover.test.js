import { closeSync, existsSync, openSync, readFileSync, readSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BLOCK, CHUNK_BYTES, MiB } from '../../src/base/geometry.js';
import { damageBlocks, labelledData } from './damage.js';
import { expectBytes, expectRefusal, ownCluster, scratchDir, volumeWith } from './fixtures.js';
import { ashlar } from './harness.js';
import { loadedVolume } from './workload.js';

/** An image file, readable as a volume is. */
const imageAt = (path) => ({
  read(offset, length) {
    const [fd, data] = [openSync(path), Buffer.alloc(length)];
    readSync(fd, data, 0, length, offset);
    closeSync(fd);
    return data;
  },
});

test("with the managers' data gone, volumes are exported, and doubtful ranges are named", async () => {
  const cluster = await ownCluster({ managers: 1 });
  const dirs = ['chunk-0', 'chunk-1', 'chunk-2'].map((name) => cluster.process(name).dataDir);
  const data = labelledData(2 * MiB);
  await volumeWith(cluster, 'quiet', data);
  const { load } = await loadedVolume(cluster, 'busy', 2 * CHUNK_BYTES);
  expectRefusal(await ashlar('recover', 'list', ...dirs), 5, 'in use');

  // One directory falls behind, and the others stop in the middle of writes.
  await cluster.kill('chunk-0');
  await load.progress();
  await load.progress();
  await cluster.crash();
  await expect(load.stop()).rejects.toMatchObject({ code: 'unavailable' });
  rmSync(join(cluster.dir, 'manager-0'), { recursive: true });
  for (const dir of dirs) damageBlocks(dir, [300]);
  damageBlocks(dirs[1], [7]);

  expect(await cluster.json('recover', 'list', ...dirs)).toMatchObject([
    { name: 'busy', sizeBytes: 2 * CHUNK_BYTES, chunks: 2, foundChunks: 2 },
    { name: 'quiet', sizeBytes: data.length },
  ]);
  const out = scratchDir();
  const exported = (name, file, from) =>
    ashlar('recover', 'export', name, ...from, '--output', join(out, file), '--json');

  const whole = await exported('busy', 'whole', dirs);
  expect(whole).toMatchObject({ code: 0, stdout: expect.stringContaining('"doubts": []') });
  await load.verify(imageAt(join(out, 'whole')));
  expect(statSync(join(out, 'whole')).blocks * 512).toBeLessThan(64 * MiB);

  const stale = await exported('busy', 'stale', [dirs[0]]);
  expectRefusal(stale, 8, 'cannot be vouched for');
  expect(JSON.parse(stale.stdout).doubts).toEqual([{ offset: 0, length: 2 * CHUNK_BYTES, reason: 'stale' }]);

  const damaged = await exported('quiet', 'damaged', dirs);
  expect(JSON.parse(damaged.stdout).doubts).toEqual([{ offset: 300 * BLOCK, length: BLOCK, reason: 'damaged' }]);
  expectBytes(readFileSync(join(out, 'damaged')), data.fill(0, 300 * BLOCK, 301 * BLOCK));

  expectRefusal(await exported('quiet', 'whole', dirs), 4, 'exists');
  expectRefusal(await exported('absent', 'absent', dirs), 3, 'absent');
  expect(existsSync(join(out, 'absent'))).toBe(false);
});
