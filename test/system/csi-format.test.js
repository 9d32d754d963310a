import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { BLOCK, GiB, KiB, MiB, TiB } from '../../src/base/geometry.js';
import { judgeStart } from '../../src/csi/node/device-start.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { eventually, useDriver } from './csi/driver.js';
import { createVolume, failure, run } from './csi/volume.js';

const driver = useDriver();
const WRITE_IMAGE = join(import.meta.dirname, '../../dist/csi/node/write-image.js');

async function onFile(path, use) {
  const file = await open(path, 'rs+');
  return use(file).finally(() => file.close());
}
const write = (device, data, offset) => onFile(device, (file) => file.write(data, 0, data.length, offset));
const read = (device, length, offset = 0) =>
  onFile(device, async (file) => (await file.read(Buffer.alloc(length), 0, length, offset)).buffer);
const check = (type, device) => (type === 'xfs' ? run('xfs_repair', '-n', device) : run('e2fsck', '-fn', device));

test.each(['ext4', 'xfs'])('a new %s volume of 1 TiB stays thin', async (type) => {
  const volume = await createVolume(driver, fileSystem(type), TiB, { parameters: { overcommit: 'true' } });
  expect((await volume.info()).initialised).toBe(false);
  await volume.stage();
  expect((await volume.info()).initialised).toBe(true);
  if (type === 'ext4') {
    // The kernel would go on to fill every inode table that is not marked as zeros.
    const groups = await run('sh', '-c', 'dumpe2fs "$0" | grep "^Group [0-9]"', await volume.device());
    expect(groups.split('\n').filter((group) => !group.includes('ITABLE_ZEROED'))).toEqual([]);
  }
  await volume.leave();
  const allocated = async () => (await volume.info()).allocatedBytes;
  await eventually(async () => expect(await allocated()).toBeGreaterThan(0));
  expect(await allocated()).toBeLessThan(128 * MiB);
});

test.each([
  ['ext4', 16 * MiB],
  ['xfs', 300 * MiB],
])('the smallest %s volume is sound', async (type, size) => {
  const volume = await createVolume(driver, fileSystem(type), 1);
  expect((await volume.info()).sizeBytes).toBe(size);
  await volume.stage();
  await volume.leave();
  await volume.withDevice((device) => check(type, device));
});

test('a volume too small for its file system is refused, and stays blank', async () => {
  const volume = await createVolume(driver, rawBlock(), 64 * KiB);
  const staging = volume.stage({ volumeCapability: fileSystem('xfs') });
  await expect(staging).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'too small for xfs'));
  expect((await volume.info()).initialised).toBe(false);
});

test('a used volume whose start has been wiped is not formatted, and its data can be recovered', async () => {
  const volume = await createVolume(driver, fileSystem());
  await volume.stage();
  writeFileSync(join(volume.staging, 'data'), 'precious');
  await volume.leave();
  const start = await volume.withDevice((device) => read(device, MiB));
  await volume.withDevice((device) => write(device, Buffer.alloc(MiB), 0));

  await expect(volume.stage()).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'never formatted again'));
  expect(await volume.device()).toBeUndefined();

  await volume.withDevice((device) => write(device, start, 0));
  await volume.stage();
  expect(readFileSync(join(volume.staging, 'data'), 'utf8')).toBe('precious');
  await volume.leave();
});

test('data that blkid does not know is not formatted, even on a volume recorded as never initialised', async () => {
  const volume = await createVolume(driver, fileSystem());
  const data = randomBytes(BLOCK);
  await volume.withDevice((device) => write(device, data, MiB - BLOCK));
  expect((await volume.info()).initialised).toBe(false);
  await expect(volume.stage()).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'no file system'));
  const start = await volume.withDevice((device) => read(device, MiB));
  expect(start.equals(Buffer.concat([Buffer.alloc(MiB - BLOCK), data]))).toBe(true);
});

test('use as a raw block device counts as initialised, though the start is still zeros', async () => {
  const volume = await createVolume(driver, rawBlock());
  await volume.stage();
  await volume.leave();
  const staging = volume.stage({ volumeCapability: fileSystem() });
  await expect(staging).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'has been used'));
});

test('a clone of a used volume is not formatted, though it reads as zeros, and one of an unused volume is', async () => {
  const source = await createVolume(driver, rawBlock());
  const clone = () =>
    createVolume(driver, fileSystem(), GiB, { volumeContentSource: { volume: { volumeId: source.id } } });
  const early = await clone();
  await source.stage();
  await source.leave();
  await expect((await clone()).stage()).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'has been used'));
  await early.stage();
  await early.leave();
});

test('another file system than the one asked for is an error, and with none asked for it is mounted', async () => {
  const volume = await createVolume(driver, fileSystem('xfs'));
  await volume.stage();
  await volume.leave();
  const staging = volume.stage({ volumeCapability: fileSystem('ext4') });
  await expect(staging).rejects.toMatchObject(failure(status.FAILED_PRECONDITION, 'holds xfs, not ext4'));
  await volume.stage({ volumeCapability: fileSystem('') });
  expect(await run('findmnt', '-no', 'FSTYPE', volume.staging)).toBe('xfs');
  await volume.leave();
});

test('a volume that cannot be read is not formatted', async () => {
  const volume = await createVolume(driver, fileSystem());
  const staging = driver.withTool('dd', 'echo "Input/output error" >&2; exit 1', volume.stage);
  await expect(staging).rejects.toMatchObject({ details: 'dd failed: Input/output error' });
  expect((await volume.info()).initialised).toBe(false);
  expect(judgeStart(await volume.withDevice((device) => read(device, MiB)))).toBe('blank');
});

test('while mkfs hangs other calls are told so, and a plugin killed then formats the volume afterwards', async () => {
  const volume = await createVolume(driver, fileSystem());
  const started = join(driver.dir, 'mkfs-started');
  const hang = `touch '${started}'; while [ -e "$0" ]; do sleep 0.1; done; exit 1`;
  await driver.withTool('mkfs.ext4', hang, async () => {
    const first = volume.stage().catch((error) => error);
    await eventually(() => expect(existsSync(started)).toBe(true));
    const busy = failure(status.ABORTED, /NodeStageVolume has been running mkfs.ext4 for \d+ s/);
    await expect(volume.stage()).rejects.toMatchObject(busy);
    await expect(volume.unstage()).rejects.toMatchObject(busy);
    await driver.restart('node');
    expect(await first).toMatchObject({ code: status.UNAVAILABLE });
  });
  await volume.stage();
  await volume.leave();
});

/** Runs the driver's own writer on an ext4 image, and kills it as it makes the given system call. */
async function interruptFormat(device, call, nth) {
  const image = join(driver.dir, `${call}-${nth}.image`);
  await run('truncate', '--size', String(GiB), image);
  await run('mkfs.ext4', '-q', image);
  // Where the next file system will have none of its own blocks.
  await write(image, Buffer.alloc(BLOCK, 1), 900 * MiB);
  const kill = ['-o', '/dev/null', '-e', `trace=${call}`, '-e', `inject=${call}:signal=KILL:when=${nth}`];
  await expect(run('strace', ...kill, process.execPath, WRITE_IMAGE, image, device)).rejects.toThrow(
    'ended with SIGKILL',
  );
  return image;
}

test.each([
  ['before its first write', 'pwrite64', 1, 'blank', 'ext4'],
  ['in the middle', 'pwrite64', 4, 'claimed', 'ext4'],
  ['just before its commit', 'fsync', 1, 'claimed', 'xfs'],
])('a format killed %s is done afresh', async (_, call, nth, left, type) => {
  const volume = await createVolume(driver, fileSystem(type));
  await volume.withDevice((device) => interruptFormat(device, call, nth));
  expect(judgeStart(await volume.withDevice((device) => read(device, MiB)))).toBe(left);
  await volume.stage();
  await volume.leave();
  await volume.withDevice(async (device) => {
    await check(type, device);
    expect(await read(device, BLOCK, 900 * MiB)).toEqual(Buffer.alloc(BLOCK));
  });
});

test('a format killed after its commit is kept, and a writer that comes late leaves it alone', async () => {
  const volume = await createVolume(driver, fileSystem());
  const uuid = (path) => run('blkid', '--probe', '-s', 'UUID', '-o', 'value', path);
  const image = await volume.withDevice((device) => interruptFormat(device, 'exit_group', 1));
  await volume.stage();
  expect((await volume.info()).initialised).toBe(true);
  expect(await uuid(await volume.device())).toBe(await uuid(image));

  const writeAgain = (device) => run(process.execPath, WRITE_IMAGE, image, device);
  await expect(writeAgain(await volume.device())).rejects.toThrow('EBUSY');
  await volume.leave();
  await expect(volume.withDevice(writeAgain)).rejects.toThrow('holds data');
});
