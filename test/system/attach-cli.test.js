import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ashlar, startCluster, until } from '../cluster/harness.js';
import { isBound } from './attacher.js';
import { run } from './tools.js';

let cluster;

beforeAll(async () => void (cluster = await startCluster()));
afterAll(() => cluster?.destroy());

test('`volume attach` gives a device that outlasts the cluster, and the last `detach` leaves no attacher', async () => {
  const mountPoint = join(cluster.dir, 'mnt');
  const socket = join(dirname(cluster.process('gateway-0').nbdSocket), 'attacher.sock');
  mkdirSync(mountPoint);
  for (const name of ['data', 'other']) await cluster.createVolume(name, 2 ** 26);
  onTestFinished(async () => {
    await run('umount', [mountPoint]).catch(() => {});
    if (existsSync(socket)) for (const name of ['data', 'other']) await cluster.run('volume', 'detach', name);
  });

  // Both find no attacher, and start one.
  const [plain, other] = await Promise.all([
    cluster.run('volume', 'attach', 'data'),
    cluster.json('volume', 'attach', 'other'),
  ]);
  expect(plain).toMatchObject({ code: 0, stdout: expect.stringMatching(/^\/dev\/(loop|nbd)\d+\n$/) });
  const device = plain.stdout.trim();
  expect(other.device).not.toBe(device);
  expect(await cluster.json('volume', 'attach', 'data')).toEqual({ name: 'data', device });
  await run('mkfs.ext4', ['-q', device]);
  await run('mount', [device, mountPoint]);
  expect(await cluster.run('volume', 'detach', 'data')).toMatchObject({
    code: 5,
    stderr: expect.stringContaining('is mounted; unmount it first'),
  });

  await cluster.close();
  expect(await cluster.json('volume', 'detach', 'other')).toEqual({ name: 'other', detached: true });
  await cluster.open();
  writeFileSync(join(mountPoint, 'file'), 'after a restart', { flush: true });

  await cluster.json('volume', 'resize', 'data', '--size', '128Mi');
  expect(await cluster.json('volume', 'attach', 'data')).toEqual({ name: 'data', device });
  expect(await run('blockdev', ['--getsize64', device])).toBe(`${2 ** 27}\n`);
  await run('umount', [mountPoint]);
  expect(await cluster.json('volume', 'detach', 'data')).toEqual({ name: 'data', detached: true });
  expect(isBound(device)).toBe(false);
  await until('the attacher has exited', () => !existsSync(socket));
  expect(await cluster.json('volume', 'detach', 'data')).toEqual({ name: 'data', detached: false });

  await run('mount', [(await cluster.json('volume', 'attach', 'data')).device, mountPoint]);
  expect(readFileSync(join(mountPoint, 'file'), 'utf8')).toBe('after a restart');
});

test('an unknown volume and an unknown driver are refused', async () => {
  expect(await cluster.run('volume', 'attach', 'missing')).toMatchObject({ code: 3, stdout: '' });
  const flags = ['--socket', 'a.sock', '--gateway-socket', 'g.sock', '--dir', 'mounts'].map((word) =>
    word.startsWith('-') ? word : join(cluster.dir, word),
  );
  expect(await ashlar('attacher', ...flags, '--driver', 'iscsi')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/auto, nbd, loop/),
  });
});
