import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, statfsSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ashlar, startCluster, until } from '../cluster/harness.js';
import { isBound, removeEmptyLoop, startAttacher } from './attacher.js';
import { run, start, verifyingFio } from './tools.js';

const MiB = 2 ** 20;
let cluster;
let tests = 0;

beforeAll(async () => void (cluster = await startCluster({ gateways: 2 })));
afterAll(() => cluster?.destroy());

const gatewaySocket = () => cluster.process('gateway-0').nbdSocket;

async function newAttacher(dir, wrapper) {
  const attacher = await startAttacher(dir, gatewaySocket(), { wrapper });
  onTestFinished(() => attacher.destroy());
  return attacher;
}

/** A new volume, attached by an attacher of its own. */
async function attached({ size = 1024 * MiB, wrapper } = {}) {
  const volume = `v${tests++}`;
  const dir = join(cluster.dir, volume);
  const mountPoint = join(dir, 'mnt');
  mkdirSync(mountPoint, { recursive: true });
  await cluster.createVolume(volume, size);
  const attacher = await newAttacher(dir, wrapper);
  const device = await attacher.attach(volume);
  const unmount = () => run('umount', [mountPoint]);
  onTestFinished(() => unmount().catch(() => {}));
  async function format(type) {
    await run(`mkfs.${type}`, ['-q', device]);
    await run('mount', [device, mountPoint]);
  }
  return { volume, dir, mountPoint, attacher, device, format, unmount };
}

async function readVolume(volume, offset, length) {
  const client = await cluster.connect(volume);
  return client.read(offset, length).finally(() => client.close());
}

test.each([
  ['ext4', ['e2fsck', '-fn']],
  ['xfs', ['xfs_repair', '-n']],
])('%s takes gateway kills as pauses, and fstrim frees its space', async (type, [checker, flag]) => {
  const { volume, attacher, device, mountPoint, format, unmount } = await attached();
  await format(type);
  const written = () => cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total', { volume });
  const job = { directory: mountPoint, ioengine: 'libaio', direct: 1, iodepth: 16, size: '48M', bsrange: '4k-1M' };
  let killing = true;
  const load = (async () => {
    for (let randseed = 1; killing; randseed++) await verifyingFio({ ...job, rw: 'randwrite', fsync: 32, randseed });
  })();
  const kills = (async () => {
    for (let kill = 0; kill < 3; kill++) {
      const before = (await written()) ?? 0;
      await until('writes flow', async () => (await written()) > before + 8 * MiB);
      await cluster.kill('gateway-0');
      await cluster.start('gateway-0');
    }
  })().finally(() => (killing = false));
  await Promise.all([load, kills]);

  const data = randomBytes(5 * MiB);
  writeFileSync(join(mountPoint, 'kept'), data);
  await unmount();
  await attacher.detach(volume);
  expect(isBound(device)).toBe(false);

  // A new device has nothing in the page cache.
  const again = await attacher.attach(volume);
  await run(checker, [flag, again]);
  await run('mount', [again, mountPoint]);
  expect(readFileSync(join(mountPoint, 'kept')).equals(data)).toBe(true);

  const allocated = async () => (await cluster.admin.getVolume(volume)).allocatedBytes;
  const full = await allocated();
  await run('rm', [join(mountPoint, 'job.0.0')]);
  await until('fstrim has freed the space', async () => {
    await run('sync', ['-f', mountPoint]);
    await run('fstrim', [mountPoint]);
    return (await allocated()) < full - 40 * MiB;
  });
});

test('the device is direct, thin and as large as the volume', async () => {
  const size = 2 ** 40;
  const { volume, attacher, device } = await attached({ size });
  const attribute = (name) => Number(readFileSync(`/sys/block/${device.slice(5)}/${name}`, 'utf8'));
  const names = ['size', 'loop/dio', 'loop/autoclear', 'queue/logical_block_size'];
  expect(names.map(attribute)).toEqual([size / 512, 1, 1, 4096]);
  expect(await Promise.all([attacher.attach(volume), attacher.attach(volume)])).toEqual([device, device]);
  expect(await attacher.list()).toEqual([{ volume, device }]);
  expect(readdirSync(attacher.mounts)).toEqual([]);

  const offset = size - 12288;
  await run('qemu-io', ['-f', 'raw', '-t', 'none', '-c', `write -P 9 ${offset} 12288`, device]);
  await run('blkdiscard', ['-f', '-o', offset - 3 * 2 ** 30, '-l', 3 * 2 ** 30 + 4096, device]);
  await run('blkdiscard', ['-f', '-z', '-o', offset + 8192, device]);
  expect(await readVolume(volume, offset, 12288)).toEqual(Buffer.alloc(12288).fill(9, 4096, 8192));
});

test('a mounted device grows under load, and keeps its new end through a gateway kill', async () => {
  const { volume, attacher, device, mountPoint, format } = await attached({ size: 512 * MiB });
  await format('xfs');
  expect(await attacher.grow(volume)).toBe(512 * MiB);
  const job = { directory: mountPoint, ioengine: 'libaio', direct: 1, iodepth: 4, size: '8M', rw: 'randwrite' };
  const load = verifyingFio(job);
  await cluster.admin.resizeVolume(volume, 3072 * MiB);
  expect(await attacher.grow(volume)).toBe(3072 * MiB);
  await run('xfs_growfs', [mountPoint]);
  await load;
  const { blocks, bsize } = statfsSync(mountPoint);
  expect(blocks * bsize).toBeGreaterThan(2900 * MiB);

  await cluster.kill('gateway-0');
  await cluster.start('gateway-0');
  await run('dd', [`if=${device}`, 'of=/dev/null', 'iflag=direct', 'bs=1M', 'skip=3071']);
  await expect(attacher.grow('another')).rejects.toMatchObject({ code: 'not-found' });
});

test('a device can be read to its new end each time that it grows under writes', async () => {
  const { volume, attacher, device } = await attached();
  const flags = '--name=job --thread --ioengine=libaio --direct=1 --iodepth=32 --size=8M --rw=randwrite --loops=100000';
  const load = start(['fio', ...flags.split(' '), `--filename=${device}`]);
  try {
    await until('fio writes', () => cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total', { volume }));
    // The kernel discards a size that it has asked for if a write ends meanwhile, which is about one time in four.
    for (let mib = 1025; mib <= 1040; mib++) {
      await cluster.admin.resizeVolume(volume, mib * MiB);
      expect(await attacher.grow(volume)).toBe(mib * MiB);
      await run('dd', [`if=${device}`, 'of=/dev/null', 'iflag=direct', 'bs=1M', `skip=${mib - 1}`]);
    }
    expect(load.child.exitCode, load.stderr()).toBe(null);
  } finally {
    load.child.kill();
    await load.finished;
  }
});

test('a read-only device takes no writes, and is not given to a writer', async () => {
  const { volume, attacher, device } = await attached();
  writeFileSync(device, 'written', { flag: 'r+', flush: true });
  await expect(attacher.attach(volume, { readOnly: true })).rejects.toMatchObject({ code: 'exists' });
  await attacher.detach(volume);

  const reader = await attacher.attach(volume, { readOnly: true });
  expect(await run('blockdev', ['--getro', reader])).toBe('1\n');
  expect(() => writeFileSync(reader, 'changed', { flag: 'r+', flush: true })).toThrow(/EPERM|EROFS|EACCES/);
  expect(await run('head', ['-c', 7, reader])).toBe('written');
  await expect(attacher.attach(volume)).rejects.toMatchObject({ code: 'exists' });
  await cluster.admin.resizeVolume(volume, 2048 * MiB);
  expect(await attacher.grow(volume)).toBe(2048 * MiB);
});

test.each(['ext4', 'xfs'])(
  'a scratch device replays the journal of %s, and leaves the volume as it was',
  async (type) => {
    const { volume, attacher, mountPoint, format, unmount } = await attached({ size: 320 * MiB });
    await format(type);
    writeFileSync(join(mountPoint, 'file'), 'only in the journal', { flush: true });
    // As a power failure would, this leaves the journal unreplayed.
    await run('xfs_io', ['-x', '-c', 'shutdown', mountPoint]);
    await unmount();
    await attacher.detach(volume);
    const written = () => cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total', { volume });

    const mount = (device) => run('mount', ['-o', 'ro', device, mountPoint]);
    await expect(mount(await attacher.attach(volume, { readOnly: true }))).rejects.toThrow(/mount/);
    await expect(attacher.attach(volume, { scratch: true })).rejects.toMatchObject({ code: 'exists' });
    await attacher.detach(volume);

    const device = await attacher.attach(volume, { readOnly: true, scratch: true });
    const before = await written();
    await mount(device);
    expect(readFileSync(join(mountPoint, 'file'), 'utf8')).toBe('only in the journal');
    expect(await attacher.attach(volume, { readOnly: true })).toBe(device);
    await expect(attacher.attach(volume)).rejects.toMatchObject({ code: 'exists' });
    await unmount();
    expect(await written()).toBe(before);
    await attacher.detach(volume);
    await expect(mount(await attacher.attach(volume, { readOnly: true }))).rejects.toThrow(/mount/);
  },
);

test('detach refuses a device in use, and writes out what was cached', async () => {
  const { volume, attacher, device, format, unmount } = await attached();
  await format('ext4');
  await expect(attacher.detach(volume)).rejects.toMatchObject({
    code: 'in-use',
    message: expect.stringMatching(/mounted/),
  });
  await unmount();
  const file = await open(device, 'r+');
  await expect(attacher.detach(volume)).rejects.toThrow(/is open/);
  await file.write('never synced', 500 * MiB);
  await file.close();
  expect(await attacher.list()).toEqual([{ volume, device }]);

  await attacher.detach(volume);
  await attacher.detach(volume);
  expect(await attacher.list()).toEqual([]);
  expect((await readVolume(volume, 500 * MiB, 512)).toString()).toMatch(/^never synced/);
});

test('an unknown volume and a second attacher are refused, and harm nothing', async () => {
  const { volume, dir, attacher, device } = await attached();
  await expect(attacher.attach('../no such')).rejects.toMatchObject({ code: 'not-found' });
  const flags = ['--socket', join(dir, 'attacher.sock'), '--gateway-socket', gatewaySocket(), '--dir', attacher.mounts];
  expect((await ashlar('attacher', ...flags)).stderr).toMatch(/a server is using it/);
  expect(await attacher.list()).toEqual([{ volume, device }]);
});

test('a device never resumes after another node has had its volume', async () => {
  const { volume, attacher, device } = await attached();
  onTestFinished(() => removeEmptyLoop(device));
  const file = await open(device, 'r+');
  await cluster.kill('gateway-0');
  await file.write(Buffer.alloc(4096, 'stale'));
  const synced = expect(file.sync()).rejects.toThrow(/EIO/);

  const other = await cluster.connect(volume, 'gateway-1');
  await other.write(0, Buffer.alloc(4096, 'newer'));
  await other.close();
  await cluster.start('gateway-0');
  await synced;
  await file.close();
  await until('the device is gone', async () => (await attacher.list()).length === 0 && !isBound(device));
  expect(await readVolume(volume, 0, 4096)).toEqual(Buffer.alloc(4096, 'newer'));
  expect(await attacher.attach(volume)).not.toBe(device);
});

test('SIGTERM leaves volumes working, and ends the attacher after the last detach', async () => {
  const { volume, attacher, mountPoint, format, unmount } = await attached();
  await format('ext4');
  attacher.child.kill('SIGTERM');
  await until('it has said why it stays', () => attacher.stderr().includes('until they are detached'));
  await expect(attacher.attach('another')).rejects.toThrow(/is stopping/);
  writeFileSync(join(mountPoint, 'file'), 'data', { flush: true });
  await unmount();
  await attacher.detach(volume);
  expect(await attacher.finished).toBe(0);
});

test('a killed attacher leaves no process, mount or bound device, and its number is not used again', async () => {
  const { volume, dir, attacher, device } = await attached();
  onTestFinished(() => removeEmptyLoop(device));
  // Dirty pages make the last close of the device wait for the FUSE server.
  writeFileSync(device, randomBytes(MiB), { flag: 'r+' });
  attacher.child.kill('SIGKILL');
  await attacher.finished;
  await until('the device has cleared itself', () => !isBound(device));

  // What a kill in the middle of attaching leaves.
  const stale = join(attacher.mounts, 'fuse-stale');
  mkdirSync(stale);
  const script = 'mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 stale "$1" 3<>/dev/fuse';
  await run('sh', ['-c', script, 'sh', stale]);
  const next = await newAttacher(dir);
  expect(await next.attach(volume)).not.toBe(device);
  expect(readFileSync('/proc/mounts', 'utf8')).not.toContain(stale);
  expect(existsSync(stale)).toBe(false);
});

test('it makes the device nodes that a container lacks', async () => {
  const bareDev = 'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && exec "$@"';
  const { volume, attacher, device } = await attached({ wrapper: ['unshare', '--mount', 'sh', '-c', bareDev, 'sh'] });
  writeFileSync(`/proc/${attacher.child.pid}/root${device}`, 'contained', { flag: 'r+', flush: true });
  expect((await readVolume(volume, 0, 512)).toString()).toMatch(/^contained/);
});
