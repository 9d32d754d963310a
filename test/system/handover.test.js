import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { PacketSocket } from '../../dist/attach/packet-socket.js';
import { startCluster, until } from '../cluster/harness.js';
import { isBound, startAttacher } from './attacher.js';
import { run, verifyingFio } from './tools.js';

const MiB = 2 ** 20;
/** As in a pod: when the attacher ends, all its processes go with it. */
const POD = ['unshare', '--pid', '--fork', '--kill-child'];
let cluster;

beforeAll(async () => void (cluster = await startCluster()));
afterAll(() => cluster?.destroy());

async function node(name) {
  const dir = join(cluster.dir, name);
  mkdirSync(join(dir, 'mnt'), { recursive: true });
  await cluster.createVolume(name, 512 * MiB);
  const started = [];
  onTestFinished(async () => {
    await run('umount', [join(dir, 'mnt')]).catch(() => {});
    for (const attacher of started.toReversed()) await attacher.destroy();
  });
  async function next(options) {
    started.push(await startAttacher(dir, cluster.process('gateway-0').nbdSocket, options));
    return started.at(-1);
  }
  return { dir, mountPoint: join(dir, 'mnt'), next };
}

const readDirectly = (device, bytes) =>
  run('dd', [`if=${device}`, 'iflag=direct', 'bs=4k', 'count=1']).then((text) => text.slice(0, bytes));

test('pods replace each other under a verifying load, and the last can grow and detach every device', async () => {
  const { mountPoint, next } = await node('busy');
  await cluster.createVolume('copy', 64 * MiB);
  let attacher = await next({ wrapper: POD });
  const device = await attacher.attach('busy');
  const scratch = await attacher.attach('copy', { scratch: true });
  writeFileSync(scratch, 'in memory', { flag: 'r+', flush: true });
  const listed = await attacher.list();
  await run('mkfs.ext4', ['-q', device]);
  await run('mount', [device, mountPoint]);

  const written = async () => (await cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total')) ?? 0;
  const job = { directory: mountPoint, ioengine: 'libaio', direct: 1, iodepth: 16, size: '24M', bsrange: '4k-1M' };
  let replacing = true;
  const load = (async () => {
    for (let randseed = 1; replacing; randseed++) await verifyingFio({ ...job, rw: 'randwrite', randseed });
  })();
  const replacements = (async () => {
    for (let round = 0; round < 2; round++) {
      const before = await written();
      await until('writes flow', async () => (await written()) > before + 8 * MiB);
      const old = attacher;
      attacher = await next({ wrapper: POD });
      old.child.kill('SIGKILL');
      await old.finished;
      expect(await attacher.list()).toEqual(listed);
    }
  })().finally(() => (replacing = false));
  await Promise.all([load, replacements]);

  expect(await readDirectly(scratch, 9)).toBe('in memory');
  await expect(attacher.attach('copy')).rejects.toMatchObject({ code: 'exists' });
  await cluster.admin.resizeVolume('busy', 2048 * MiB);
  expect(await attacher.grow('busy')).toBe(2048 * MiB);
  await run('umount', [mountPoint]);
  await run('e2fsck', ['-fn', device]);
  for (const { volume, device } of listed) {
    await attacher.detach(volume);
    expect(isBound(device)).toBe(false);
  }
});

test('a successor waits while I/O is stalled, and a predecessor that was told to stop then exits', async () => {
  const { next } = await node('stalled');
  const old = await next();
  const device = await old.attach('stalled');
  old.child.kill('SIGTERM');
  await cluster.kill('gateway-0');
  const file = await open(device, 'r+');
  await file.write(Buffer.alloc(4096, 'waited'));
  const synced = file.sync().finally(() => file.close());
  const inFlight = () => readFileSync(`/sys/block/${device.slice(5)}/inflight`, 'utf8');
  await until('the write is on its way', () => /[1-9]/.test(inFlight()));

  const successor = await next({ wait: false });
  await successor.logged('taking over');
  expect(await old.list()).toEqual([{ volume: 'stalled', device }]);
  await cluster.start('gateway-0');
  await synced;
  await successor.logged('"listening"');
  expect(await old.finished).toBe(0);
  expect(await readDirectly(device, 6)).toBe('waited');
});

test('a successor that dies part of the way harms nothing, and one that is stopped frees its predecessor', async () => {
  const { dir, next } = await node('kept');
  const old = await next();
  const device = await old.attach('kept');
  writeFileSync(device, 'kept', { flag: 'r+', flush: true });

  for (const saysReady of [false, true]) {
    const doomed = PacketSocket.connect(join(dir, 'handover.sock'));
    while ((await doomed.receive()).message.type !== 'offered');
    await expect(old.detach('kept')).rejects.toMatchObject({ code: 'unavailable' });
    // Held still, the predecessor cannot send descriptors between these two steps.
    old.child.kill('SIGSTOP');
    await until('it has stopped', () => /\) T /.test(readFileSync(`/proc/${old.child.pid}/stat`, 'utf8')));
    if (saysReady) await doomed.send({ type: 'ready' });
    doomed.close();
    old.child.kill('SIGCONT');
    await until('it takes calls again', old.list);
    expect(await readDirectly(device, 4)).toBe('kept');
  }

  const successor = await next();
  expect(old.child.exitCode).toBe(null);
  successor.child.kill('SIGTERM');
  expect(await old.finished).toBe(0);
  await next();
  expect(await successor.finished).toBe(0);
  expect(await readDirectly(device, 4)).toBe('kept');
});
