// Volumes that two nodes have together, or one after the other.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { eventually, useTwoNodes } from './csi/driver.js';
import { attachVolume, createVolume, failure, inPod, run } from './csi/volume.js';

const { FAILED_PRECONDITION, INVALID_ARGUMENT } = status;
const [first, second] = useTwoNodes();
const [READERS, WRITERS] = ['MULTI_NODE_READER_ONLY', 'MULTI_NODE_MULTI_WRITER'];

const writeBlock = (device, text) => writeFileSync(device, Buffer.alloc(BLOCK, text), { flag: 'r+', flush: true });
const readBlock = async (device) => (await run('dd', `if=${device}`, `bs=${BLOCK}`, 'count=1', 'iflag=direct'))[0];

test.each(['mirror', 'quorum'])(
  "ReadWriteMany: two nodes see each other's writes, and its growth, under %s",
  async (protocol) => {
    const here = await createVolume(first, rawBlock(WRITERS), MiB, { parameters: { protocol } });
    const there = await attachVolume(second, here.id, rawBlock(WRITERS));
    const [one, other] = [await inPod(here), await inPod(there)];
    writeBlock(one, 'a');
    expect(await readBlock(other)).toBe('a');
    writeBlock(other, 'b');
    expect(await readBlock(one)).toBe('b');
    const { status } = await first.controller.ControllerGetVolume({ volumeId: here.id });
    expect(status.publishedNodeIds).toEqual([first.nodeId, second.nodeId]);
    for (const volume of [here, there]) expect(await volume.expand('pod', 2 * MiB)).toBe(2 * MiB);
    await here.leave();
    await there.leave();
  },
);

test('a volume goes to a second node only if its access mode makes that safe', async () => {
  const shared = await createVolume(first, rawBlock(WRITERS), MiB);
  for (const capability of [fileSystem(), rawBlock(), fileSystem('ext4', [], READERS)]) {
    await expect(attachVolume(second, shared.id, capability)).rejects.toMatchObject(
      failure(FAILED_PRECONDITION, first.nodeId),
    );
  }
  const single = await createVolume(first, rawBlock(), MiB);
  await expect(attachVolume(second, single.id, rawBlock(WRITERS))).rejects.toMatchObject(
    failure(INVALID_ARGUMENT, 'not created as shared'),
  );
  await expect(attachVolume(second, single.id, rawBlock(READERS))).rejects.toMatchObject({ code: FAILED_PRECONDITION });
});

test.each(['ext4', 'xfs'])(
  'ReadOnlyMany: two nodes see the %s files that are only in the journal of a copy',
  async (type) => {
    const source = await createVolume(first, fileSystem(type), 300 * MiB);
    writeFileSync(join(await inPod(source), 'data'), 'synced', { flush: true });
    const capability = fileSystem(type, [], READERS);
    const here = await createVolume(first, capability, 400 * MiB, { volumeContentSource: await source.snapshot() });
    const there = await attachVolume(second, here.id, capability);
    for (const volume of [here, there]) {
      for (const target of [await inPod(volume), await volume.publish('another')]) {
        expect(readFileSync(join(target, 'data'), 'utf8')).toBe('synced');
        expect(() => writeFileSync(join(target, 'data'), 'x')).toThrow('EROFS');
      }
    }
    await expect(here.expand('pod', 500 * MiB)).rejects.toMatchObject(failure(INVALID_ARGUMENT, 'read-only'));
    for (const volume of [here, there, source]) await volume.leave();
    // Neither reader's replay reached the volume.
    const skip = type === 'xfs' ? 'norecovery' : 'noload';
    await here.stage({ volumeCapability: fileSystem(type, [skip], READERS) });
    expect(() => readFileSync(join(here.staging, 'data'))).toThrow('ENOENT');
    await here.leave();
  },
);

test('ReadOnlyMany: a raw device refuses writes, and an empty volume is neither formatted nor marked as used', async () => {
  const raw = await createVolume(first, rawBlock(READERS), 16 * MiB);
  const device = await inPod(raw);
  expect(() => writeBlock(device, 'a')).toThrow(/EROFS|EPERM|EACCES/);
  await raw.leave();
  const staging = raw.stage({ volumeCapability: fileSystem('ext4', [], READERS) });
  await expect(staging).rejects.toMatchObject(failure(FAILED_PRECONDITION, 'read-only and empty.*dataSource'));
  expect([(await raw.info()).initialised, await raw.device()]).toEqual([false, undefined]);
});

test.each([
  ['ext4', fileSystem('ext4')],
  ['xfs', fileSystem('xfs')],
  ['raw block', rawBlock()],
])('a node that was cut off with unwritten %s data clears up after its volume is taken away', async (_, capability) => {
  const fileIn = (target) => (capability.block ? target : join(target, 'data'));
  const old = await createVolume(second, capability, 300 * MiB);
  const file = fileIn(await inPod(old));
  writeFileSync(file, Buffer.alloc(BLOCK, 'a'), { flush: true });
  if (!capability.block) writeFileSync(file, Buffer.alloc(BLOCK, 'z'), { flag: 'r+' });

  let moved, leaving;
  second.cluster.freeze(second.gateway);
  try {
    if (capability.block)
      leaving = run('dd', 'if=/dev/zero', `of=${file}`, `bs=${BLOCK}`, 'count=1', 'oflag=direct').catch(String);
    else await old.unpublish('pod');
    // This one meets the device while its I/O still waits.
    leaving ??= old.unstage().catch(String);
    await first.controller.ControllerUnpublishVolume({ volumeId: old.id, nodeId: second.nodeId });
    moved = await eventually(() => attachVolume(first, old.id, capability));
    await inPod(moved);
  } finally {
    second.cluster.thaw(second.gateway);
  }
  await leaving;
  if (capability.block) {
    await eventually(async () => expect(await old.troubles('pod')).toEqual(['DeviceLost', 'NotAttached']));
    expect((await old.stats('pod')).volumeCondition.abnormal).toBe(true);
  }
  await eventually(() => old.leave());
  expect(await readBlock(fileIn(await moved.publish('pod')))).toBe('a');
  await moved.leave();
});

test('a lost replica shows in every report of health, until it is back', async () => {
  const volume = await createVolume(first, fileSystem(), 16 * MiB);
  const target = await inPod(volume);
  const { controller, node, cluster } = first;
  const reports = async () => [
    (await volume.stats('pod')).volumeCondition.abnormal,
    (await volume.troubles('pod')).includes('ReplicasMissing'),
    (await controller.ControllerGetVolume({ volumeId: volume.id })).status.volumeCondition.abnormal,
    (await controller.ControllerGetVolumeHealth({ volumeId: volume.id })).volumeHealth.healthStatuses.length > 0,
    (await controller.ControllerListVolumeHealth()).entries.some(({ volumeId }) => volumeId === volume.id),
    (await node.NodeGetStorageHealth()).backendHealth.length > 0,
  ];
  const allSay = (ill) => eventually(async () => expect(await reports()).toEqual(Array(6).fill(ill)));
  await allSay(false);
  await cluster.kill('chunk-2');
  writeFileSync(join(target, 'data'), 'x', { flush: true });
  await allSay(true);
  await cluster.start('chunk-2');
  await allSay(false);
  await volume.leave();
});
