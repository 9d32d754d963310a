// A cluster with small disks.
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/geometry.js';
import { rawBlock } from './csi/capabilities.js';
import { eventually, useDriver } from './csi/driver.js';
import { createVolume, failure, inPod, run } from './csi/volume.js';

const driver = useDriver({ capacity: '64Mi' });

const create = (name, requiredBytes, more) =>
  driver.controller.CreateVolume({ name, capacityRange: { requiredBytes }, volumeCapabilities: [rawBlock()], ...more });
const noRoom = (advice) => failure(status.RESOURCE_EXHAUSTED, advice);
const room = async () => (await driver.controller.GetCapacity()).availableCapacity;

test('volumes may together be larger than the disks, and one alone only if its class says so', async () => {
  for (const name of ['one', 'two']) await create(name, 64 * MiB);
  await expect(create('large', GiB)).rejects.toMatchObject(noRoom('1 GiB with 3 replicas.*64 MiB: ask for less'));
  await create('large', GiB, { parameters: { overcommit: 'true' } });
  await create('copy', GiB, { volumeContentSource: { volume: { volumeId: 'large' } } });
});

test('full disks refuse a new volume but not a repeated create, until space is given back', async () => {
  const volume = await createVolume(driver, rawBlock(), 64 * MiB);
  const device = await inPod(volume);
  await run('dd', 'if=/dev/urandom', `of=${device}`, 'bs=1M', 'count=52', 'iflag=fullblock', 'oflag=direct');
  await eventually(async () => expect(await room()).toBeLessThan(16 * MiB));
  await expect(create('late', 32 * MiB)).rejects.toMatchObject(noRoom('delete volumes or snapshots'));
  expect((await create(volume.id, 64 * MiB)).volume.volumeId).toBe(volume.id);

  await run('blkdiscard', device);
  await eventually(() => create('late', 32 * MiB));
  await volume.leave();
});
