import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { describe, expect, test } from 'vitest';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { eventually, mountsUnder, useDriver } from './csi/driver.js';
import { createVolume, failure, run } from './csi/volume.js';

const driver = useDriver();

const optionsAt = async (path) => (await run('findmnt', '-no', 'VFS-OPTIONS', path)).split(',');
const viewsOf = (device) => run('losetup', '--associated', device);

describe.each([
  ['ext4', fileSystem('ext4')],
  ['xfs', fileSystem('xfs')],
  ['raw block', rawBlock()],
])('%s', (_, capability) => {
  const fileIn = (target) => (capability.block ? target : join(target, 'data'));
  const save = (target, data) =>
    writeFileSync(fileIn(target), data, { flag: capability.block ? 'r+' : 'w', flush: true });
  const load = (target) => run('dd', `if=${fileIn(target)}`, `bs=${BLOCK}`, 'count=1', 'iflag=direct');
  const fresh = () => randomBytes(BLOCK / 2).toString('hex');

  async function inUse() {
    const volume = await createVolume(driver, capability, 300 * MiB);
    const data = fresh();
    await volume.stage();
    const target = await volume.publish('pod');
    save(target, data);
    return { volume, target, data };
  }

  test('every call can be repeated, a reader cannot write, and the data outlives the mounts', async () => {
    const { volume, target, data } = await inUse();
    const reader = await volume.publish('reader', { readonly: true });
    const mounts = mountsUnder(driver.dir);
    await volume.stage();
    await volume.publish('pod');
    await volume.publish('reader', { readonly: true });
    expect(mountsUnder(driver.dir)).toEqual(mounts);

    expect(() => save(reader, fresh())).toThrow(/EROFS|EPERM|EACCES/);
    expect(await load(reader)).toBe(data);
    const newer = fresh();
    save(target, newer);
    expect(await load(reader)).toBe(newer);

    const device = await volume.device();
    await volume.leave();
    await volume.leave();
    expect(await viewsOf(device)).toBe('');
    await volume.stage();
    expect(await load(await volume.publish('next'))).toBe(newer);
    await volume.leave();
  });

  test('a killed plugin disturbs no I/O, and its successor knows the mounts', async () => {
    const { volume, target } = await inUse();
    const data = fresh();
    await driver.restart('node', () => save(target, data));
    await volume.stage();
    await expect(volume.publish('pod', { readonly: true })).rejects.toMatchObject(failure(status.ALREADY_EXISTS));
    expect(await load(await volume.publish('pod'))).toBe(data);
    await volume.leave();
  });

  test("after the attacher's death a new pod gets a working mount, while the old one still holds the dead", async () => {
    const { volume, target, data } = await inUse();
    await volume.publish('reader', { readonly: true });
    await driver.restart('attacher', () => expect(load(target)).rejects.toThrow());
    expect(await load(await volume.publish('successor'))).toBe(data);
    expect(await load(await volume.publish('reader', { readonly: true }))).toBe(data);
    await volume.leave();
  });

  test('after a reboot, which leaves only files, the volume comes back or is cleared away', async () => {
    const { volume, data } = await inUse();
    const reboot = async () => {
      for (const path of mountsUnder(driver.kubeletDir)) await run('umount', path);
      await driver.attacher.detach(volume.id);
    };
    await reboot();
    writeFileSync(join(driver.stateDir, 'volumes', `${volume.id}.json`), '{"vers');
    // Kubelet may believe that the volume is still staged.
    expect(await load(await volume.publish('pod'))).toBe(data);
    await reboot();
    await volume.leave();
  });
});

test('a dead mount can be taken down without being replaced first', async () => {
  const volume = await createVolume(driver, fileSystem('xfs'));
  await volume.stage();
  const target = await volume.publish('pod');
  await driver.restart('attacher', async () => {
    expect(() => writeFileSync(join(target, 'data'), 'x', { flush: true })).toThrow('EIO');
    await volume.unpublish('pod');
  });
  await volume.leave();
});

test('mount flags reach writers and readers, also where the mounts only propagate to', async () => {
  // The plugin's container and kubelet share their mounts as these two directories do.
  const [inside, outside] = [join(driver.dir, 'inside'), join(driver.dir, 'outside')];
  for (const dir of [inside, outside]) {
    mkdirSync(dir);
    await run('mount', '--bind', '--make-shared', inside, dir);
  }
  const volume = await createVolume(driver, fileSystem('ext4', ['noatime', 'nosuid,nodev']));
  await volume.stage();
  for (const mode of ['rw', 'ro']) {
    const targetPath = join(inside, mode);
    await volume.publish(mode, { targetPath, readonly: mode === 'ro' });
    expect(await optionsAt(join(outside, mode))).toEqual([mode, 'nosuid', 'nodev', 'noatime']);
    await driver.node.NodeUnpublishVolume({ volumeId: volume.id, targetPath });
  }
  await volume.leave();
});

test('a mount that outlives a killed plugin is found by the retry, and not made twice', async () => {
  const volume = await createVolume(driver, fileSystem());
  const mount = await run('which', 'mount');
  await driver.withTool('mount', `${mount} "$@"; while [ -e "$0" ]; do sleep 0.1; done`, async () => {
    const first = volume.stage().catch((error) => error);
    await eventually(() => optionsAt(volume.staging));
    await expect(volume.publish('pod')).rejects.toMatchObject(failure(status.ABORTED, /been mounting for \d+ s/));
    await driver.restart('node');
    await first;
  });
  await volume.stage();
  expect(await run('findmnt', '-no', 'FSTYPE', volume.staging)).toBe('ext4');
  await volume.leave();
});

test('a bad mount flag fails the call, leaves nothing attached, and is neither logged nor repeated', async () => {
  const volume = await createVolume(driver, fileSystem('ext4', ['password=hunter2']));
  const error = await volume.stage().catch((error) => error);
  expect(error.details).toContain('mountOptions');
  expect(await volume.device()).toBeUndefined();
  await eventually(() => expect(driver.log('node')).toContain('mountOptions'));
  expect(error.details + driver.log('node') + driver.log('controller')).not.toContain('hunter2');
});

test('calls that conflict with what is mounted get the codes of the specification, and change nothing', async () => {
  const sole = fileSystem('ext4', [], 'SINGLE_NODE_SINGLE_WRITER');
  const [volume, other] = [await createVolume(driver, sole), await createVolume(driver, fileSystem())];
  await volume.stage();
  const targetPath = await volume.publish('pod');
  await other.stage();
  const mounts = mountsUnder(driver.dir);
  const { ALREADY_EXISTS, FAILED_PRECONDITION, NOT_FOUND } = status;
  for (const [call, code, reason] of [
    [() => volume.stage({ volumeCapability: fileSystem('xfs') }), ALREADY_EXISTS, 'as ext4'],
    [() => volume.stage({ volumeCapability: rawBlock() }), ALREADY_EXISTS, 'as ext4'],
    [() => volume.stage({ volumeCapability: fileSystem('ext4', ['sync']) }), ALREADY_EXISTS, 'other mount options'],
    [() => volume.stage({ stagingTargetPath: other.staging }), ALREADY_EXISTS, 'something other'],
    [() => volume.stage({ stagingTargetPath: `${volume.staging}2` }), FAILED_PRECONDITION, 'already staged'],
    [
      () => volume.stage({ volumeCapability: fileSystem('', [], 'MULTI_NODE_MULTI_WRITER') }),
      FAILED_PRECONDITION,
      'two nodes',
    ],
    [() => volume.stage({ volumeId: 'absent', stagingTargetPath: `${volume.staging}2` }), NOT_FOUND, 'absent'],
    [() => volume.publish('second'), FAILED_PRECONDITION, 'only one user'],
    [() => volume.publish('pod', { stagingTargetPath: '' }), FAILED_PRECONDITION, 'stage the volume first'],
    [() => other.publish('pod', { targetPath }), ALREADY_EXISTS, 'something else'],
    [() => other.publish('pod', { volumeCapability: rawBlock() }), FAILED_PRECONDITION, 'staged as ext4'],
    [() => volume.unstage(), FAILED_PRECONDITION, 'still published'],
  ]) {
    await expect(call(), String(call)).rejects.toMatchObject(failure(code, reason));
  }
  // Undoing what was never done succeeds.
  await driver.node.NodeUnpublishVolume({ volumeId: other.id, targetPath });
  await other.unstage({ stagingTargetPath: volume.staging });
  expect(mountsUnder(driver.dir)).toEqual(mounts);
  await volume.leave();
  await other.leave();
});

test('a lost state directory loses no mount', async () => {
  const volume = await createVolume(driver, rawBlock());
  await volume.stage();
  await volume.publish('reader', { readonly: true });
  await driver.restart('node', () => rmSync(driver.stateDir, { recursive: true }));
  await volume.stage();
  await volume.publish('reader', { readonly: true });
  await volume.leave();
});

test("unpublishing never deletes files that lie on the node's own disk", async () => {
  const targetPath = join(driver.kubeletDir, 'bare');
  mkdirSync(targetPath);
  writeFileSync(join(targetPath, 'data'), 'x');
  const unpublishing = driver.node.NodeUnpublishVolume({ volumeId: 'any', targetPath });
  await expect(unpublishing).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, realpathSync(targetPath)));
  expect(existsSync(join(targetPath, 'data'))).toBe(true);
});

test("a node that was fenced never writes through its old mount, and gets a new one on the volume's return", async () => {
  const volumeCapability = fileSystem();
  const volume = await createVolume(driver, volumeCapability);
  await volume.stage();
  const old = await volume.publish('old');
  writeFileSync(join(old, 'data'), 'kept', { flush: true });
  const move = { volumeId: volume.id, nodeId: driver.nodeId, volumeCapability };
  await driver.controller.ControllerUnpublishVolume(move);
  await driver.admin.setNode('elsewhere', {});
  await driver.controller.ControllerPublishVolume({ ...move, nodeId: 'elsewhere' });
  await eventually(async () => expect(await volume.device()).toBeUndefined());
  await driver.controller.ControllerUnpublishVolume({ ...move, nodeId: 'elsewhere' });
  await driver.controller.ControllerPublishVolume(move);

  const fresh = await volume.publish('fresh');
  expect(() => writeFileSync(join(old, 'data'), 'late', { flush: true })).toThrow(/EIO|EROFS/);
  expect(readFileSync(join(fresh, 'data'), 'utf8')).toBe('kept');
  await volume.leave();
});
