// Snapshots, clones and growth, as a pod sees them.
import { randomBytes } from 'node:crypto';
import { chmodSync, readFileSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { describe, expect, test } from 'vitest';
import { BLOCK, GiB, MiB } from '../../src/base/geometry.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { eventually, useDriver } from './csi/driver.js';
import { Postgres } from './csi/postgres.js';
import { createVolume, failure, inPod, run } from './csi/volume.js';

const driver = useDriver();

const sizeAt = (path) => statfsSync(path).blocks * statfsSync(path).bsize;
const deviceSize = async (path) => Number(await run('blockdev', '--getsize64', path));
const CAP_SYS_RESOURCE = 1n << 24n;
const growsMountedExt4 =
  BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`) & CAP_SYS_RESOURCE;

describe.each(['ext4', 'xfs'])('%s', (type) => {
  const capability = fileSystem(type);
  const check = (device) => (type === 'xfs' ? run('xfs_repair', '-n', device) : run('e2fsck', '-fn', device));

  test('larger copies of a mounted volume are mounted beside it, fill their size, and outlive it', async () => {
    const source = await createVolume(driver, capability, 300 * MiB);
    const data = join(await inPod(source), 'data');
    writeFileSync(data, 'first', { flush: true });
    const snapshot = await source.snapshot();
    writeFileSync(data, 'second', { flush: true });
    const copies = {
      first: await createVolume(driver, capability, 2 * GiB, { volumeContentSource: snapshot }),
      second: await createVolume(driver, capability, 2 * GiB, {
        volumeContentSource: { volume: { volumeId: source.id } },
      }),
    };
    writeFileSync(data, 'third', { flush: true });
    await driver.controller.DeleteSnapshot(snapshot.snapshot);
    await copies.first.stage();
    await source.leave();
    await driver.controller.ControllerUnpublishVolume({ volumeId: source.id });
    await driver.controller.DeleteVolume({ volumeId: source.id });

    for (const [text, copy] of Object.entries(copies)) {
      const target = await inPod(copy);
      expect(readFileSync(join(target, 'data'), 'utf8')).toBe(text);
      expect(sizeAt(target)).toBeGreaterThan(1.8 * GiB);
      await copy.leave();
      await copy.withDevice(check);
    }
  });

  test('a volume that grew while no pod had it comes back larger, though the plugin was killed as it grew', async () => {
    const volume = await createVolume(driver, capability, 300 * MiB);
    writeFileSync(join(await inPod(volume), 'data'), 'kept');
    await volume.leave();
    await driver.controller.ControllerExpandVolume({ volumeId: volume.id, capacityRange: { requiredBytes: GiB } });
    const tool = type === 'xfs' ? 'xfs_growfs' : 'resize2fs';
    await driver.withTool(tool, 'kill -KILL $PPID', () => expect(volume.stage()).rejects.toThrow());
    await driver.restart('node');

    const target = await inPod(volume);
    expect(await volume.expand('pod', GiB)).toBe(GiB);
    expect([sizeAt(target) > 0.9 * GiB, readFileSync(join(target, 'data'), 'utf8')]).toEqual([true, 'kept']);
    await volume.leave();
    await volume.withDevice(check);
  });

  test("a volume grows in use, from a reader's path too, or says why the kernel will not let it", async () => {
    const volume = await createVolume(driver, capability, 300 * MiB);
    const target = await inPod(volume);
    await volume.publish('reader', { readonly: true });
    if (type === 'ext4' && !growsMountedExt4) {
      const refusal = failure(status.FAILED_PRECONDITION, 'CAP_SYS_RESOURCE.*restart its pods');
      await expect(volume.expand('reader', 2 * GiB)).rejects.toMatchObject(refusal);
      await volume.leave();
      await inPod(volume);
    } else expect(await volume.expand('reader', 2 * GiB)).toBe(2 * GiB);
    expect(await volume.expand('pod', 2 * GiB)).toBe(2 * GiB);
    await run('fallocate', '--length', String(1.5 * GiB), join(target, 'large'));
    await volume.leave();
  });

  test('statistics follow the files, and fstrim gives their space back', async () => {
    const volume = await createVolume(driver, capability);
    const target = await inPod(volume);
    const allocated = async () => (await volume.info()).allocatedBytes;
    const before = await volume.stats('pod');
    writeFileSync(join(target, 'data'), randomBytes(32 * MiB), { flush: true });
    const { usage, volumeCondition } = await volume.stats('pod');
    expect(volumeCondition.abnormal).toBe(false);
    expect(usage).toMatchObject([
      { unit: 'BYTES', total: sizeAt(target) },
      { unit: 'INODES', used: before.usage[1].used + 1 },
    ]);
    expect(Math.round((usage[0].used - before.usage[0].used) / MiB)).toBe(32);

    const full = await allocated();
    rmSync(join(target, 'data'));
    await eventually(async () => {
      await run('sync', '-f', target);
      await run('fstrim', target);
      expect(await allocated()).toBeLessThan(full - 24 * MiB);
    });
    await volume.leave();
  });
});

test('a tail that ext4 cannot use does not cost a check at every mount', async () => {
  const volume = await createVolume(driver, fileSystem(), 128 * MiB + BLOCK);
  await driver.withTool('e2fsck', 'exit 8', volume.stage);
  expect(sizeAt(volume.staging)).toBeLessThan(128 * MiB);
  await volume.leave();
});

test('a raw device grows under its writer and its reader, but not beyond the volume', async () => {
  const volume = await createVolume(driver, rawBlock(), MiB);
  const [writer, reader] = [await inPod(volume), await volume.publish('reader', { readonly: true })];
  const early = { volumeId: volume.id, volumePath: writer, capacityRange: { requiredBytes: 2 * GiB } };
  await expect(driver.node.NodeExpandVolume(early)).rejects.toMatchObject({ code: status.OUT_OF_RANGE });
  expect(await volume.expand('a pod that has gone', 2 * GiB)).toBe(2 * GiB);
  expect([await deviceSize(writer), await deviceSize(reader)]).toEqual([2 * GiB, 2 * GiB]);
  for (const pod of ['pod', 'reader']) {
    expect(await volume.stats(pod)).toMatchObject({
      usage: [{ total: 2 * GiB }],
      volumeCondition: { abnormal: false },
    });
  }
  const last = [`bs=${BLOCK}`, 'count=1'];
  await run('dd', 'if=/etc/os-release', `of=${writer}`, `seek=${(2 * GiB) / BLOCK - 1}`, 'conv=sync,fsync', ...last);
  expect(await run('dd', `if=${reader}`, `skip=${(2 * GiB) / BLOCK - 1}`, ...last)).toContain('NAME=');
  await volume.leave();
});

test('a snapshot of PostgreSQL under load is a database that starts, passes pg_amcheck and has every commit', async () => {
  // The server is not root, and must find its way to the mounts.
  for (const dir of [driver.dir, driver.kubeletDir]) chmodSync(dir, 0o755);
  const volume = await createVolume(driver, fileSystem(), 2 * GiB);
  const source = new Postgres(await inPod(volume));
  let restored;
  try {
    await source.create();
    const load = source.load();
    await eventually(async () => expect(await source.transactions()).toBeGreaterThan(200));
    const before = await source.transactions();
    const volumeContentSource = await volume.snapshot();
    const after = await source.transactions();
    await eventually(async () => expect(await source.transactions()).toBeGreaterThan(after + 100));
    expect(load.child.exitCode).toBeNull();
    await source.stop();

    const copy = await createVolume(driver, fileSystem(), 2 * GiB, { volumeContentSource });
    restored = new Postgres(await inPod(copy));
    await restored.start();
    expect(restored.log()).toContain('automatic recovery in progress');
    await restored.check();
    const recovered = await restored.transactions();
    expect(recovered).toBeGreaterThanOrEqual(before);
    // Each session may have had a commit on the disk that was not yet visible.
    expect(recovered).toBeLessThanOrEqual(after + Postgres.SESSIONS);
    await restored.stop();
    await copy.leave();
    await volume.leave();
  } finally {
    await Promise.all([source.stop(), restored?.stop()]);
  }
});
