// Calls that are cut off, and then made again as the sidecars and kubelet would.
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { BLOCK, GiB, MiB } from '../../src/base/geometry.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { eventually, useDriver } from './csi/driver.js';
import { createVolume, failure, run } from './csi/volume.js';

const { ABORTED, ALREADY_EXISTS, UNAVAILABLE } = status;
const MANAGERS = ['manager-0', 'manager-1', 'manager-2'];
const driver = useDriver();

const create = (name, changes) =>
  driver.controller.CreateVolume({
    name,
    capacityRange: { requiredBytes: GiB },
    volumeCapabilities: [fileSystem()],
    ...changes,
  });
const names = async () => (await driver.admin.listVolumes()).map(({ name }) => name);

/** Kills the controller while frozen managers hold its request, and gives the answer to the retry. */
async function cutOff(call) {
  for (const name of MANAGERS) driver.cluster.freeze(name);
  try {
    const calls = [call(), call()].map((call) => call.catch((error) => error));
    expect(await Promise.race(calls)).toMatchObject(failure(ABORTED, /has been .+ for \d+ s/));
    await driver.stop('controller', 'SIGKILL');
    await Promise.all(calls);
  } finally {
    for (const name of MANAGERS) driver.cluster.thaw(name);
  }
  await driver.start('controller');
  return call();
}

test("a volume's whole life, with the controller killed in every call, happens once and leaves nothing", async () => {
  const { controller, admin, nodeId } = driver;
  const [volumeId, snapshotId] = ['cut-off', 'then'];
  const request = { volumeId, nodeId, volumeCapability: fileSystem() };
  await cutOff(() => create(volumeId));
  await cutOff(() => controller.ControllerPublishVolume(request));
  await cutOff(() => controller.ControllerExpandVolume({ volumeId, capacityRange: { requiredBytes: 2 * GiB } }));
  await cutOff(() => controller.ControllerModifyVolume({ volumeId, mutableParameters: { replicas: '2' } }));
  await cutOff(() => controller.CreateSnapshot({ name: snapshotId, sourceVolumeId: volumeId }));
  expect(await admin.listVolumes()).toMatchObject([
    { name: volumeId, sizeBytes: 2 * GiB, replicas: 2, publications: [{ node: nodeId }] },
  ]);
  expect(await admin.listSnapshots()).toMatchObject([{ name: snapshotId, ready: true }]);
  await cutOff(() => controller.ControllerUnpublishVolume(request));
  await cutOff(() => controller.DeleteVolume(request));
  await cutOff(() => controller.DeleteSnapshot({ snapshotId }));
  expect([await admin.listVolumes(), await admin.listSnapshots()]).toEqual([[], []]);
});

test('calls whose manager is killed under them are done once', async () => {
  const { controller } = driver;
  const snapshotId = 'survivor';
  const volumeContentSource = { snapshot: { snapshotId } };
  const steps = [
    () => create('source'),
    () => controller.CreateSnapshot({ name: snapshotId, sourceVolumeId: 'source' }),
    () => create('restored', { volumeContentSource }),
  ];
  // The controller asks the first manager, then the next when that fails. A frozen one holds the call until it dies.
  for (const [n, step] of steps.entries()) {
    driver.cluster.freeze(`manager-${n}`);
    await Promise.all([eventually(step), driver.cluster.kill(`manager-${n}`)]);
    await driver.cluster.start(`manager-${n}`);
    await eventually(async () =>
      expect((await driver.admin.status()).managers.every(({ inView }) => inView)).toBe(true),
    );
  }
  expect((await names()).sort()).toEqual(['restored', 'source']);
  expect((await driver.admin.listSnapshots()).map(({ name }) => name)).toEqual([snapshotId]);

  await controller.DeleteSnapshot({ snapshotId });
  await controller.DeleteVolume({ volumeId: 'source' });
  // A late retry must find the copy although its source has gone, or the provisioner would forget it.
  expect((await steps[2]()).volume).toMatchObject({ volumeId: 'restored', contentSource: volumeContentSource });
  await expect(create('restored')).rejects.toMatchObject(failure(ALREADY_EXISTS, 'fromSnapshot'));
  await controller.DeleteVolume({ volumeId: 'restored' });
});

test.each([
  ['a file system', fileSystem('xfs'), ['dd', 'mkfs.xfs', 'blkid', 'mount', 'xfs_growfs', 'umount']],
  ['a raw device', rawBlock(), ['blockdev', 'losetup', 'mount', 'umount']],
])(
  "%s's life on a node, with the plugin killed after every command that it runs, leaks nothing",
  async (_, capability, tools) => {
    const ran = join(driver.dir, `ran-${tools[0]}`);
    mkdirSync(ran);
    // Each distinct command kills once. Only the name of the image that mkfs makes differs from try to try.
    const killing = async (tool) => `${await run('which', tool)} "$@" || exit
    mkdir "${ran}/${tool}-$(echo "$*" | sed 's/attempt-.*//' | md5sum)" 2>/dev/null || exit 0
    kill -KILL $PPID`;
    async function persist(call) {
      for (;;) {
        try {
          return await call();
        } catch (error) {
          expect(error).toMatchObject(failure(UNAVAILABLE, /Connection dropped|ECONNRESET/));
          await driver.restart('node');
        }
      }
    }

    const volume = await createVolume(driver, capability, 300 * MiB);
    const fileIn = (target) => (capability.block ? target : join(target, 'data'));
    let device;
    let life = async () => {
      await persist(volume.stage);
      device = await volume.device();
      const target = await persist(() => volume.publish('pod'));
      const reader = await persist(() => volume.publish('reader', { readonly: true }));
      writeFileSync(fileIn(target), Buffer.alloc(BLOCK, 'a'), { flag: capability.block ? 'r+' : 'w', flush: true });
      expect(await persist(() => volume.expand('pod', GiB))).toBe(GiB);
      for (const pod of ['pod', 'reader'])
        expect((await persist(() => volume.stats(pod))).usage[0].total).toBeGreaterThan(0.9 * GiB);
      expect(await run('head', '--bytes=1', fileIn(reader))).toBe('a');
      await persist(volume.leave);
    };
    for (const tool of tools) {
      const [script, rest] = [await killing(tool), life];
      life = () => driver.withTool(tool, script, rest);
    }
    await life();

    expect(new Set(readdirSync(ran).map((name) => name.split('-')[0]))).toEqual(new Set(tools));
    expect(await run('losetup', '--associated', device)).toBe('');
    expect(await run('sh', '-c', 'cat /proc/[0-9]*/cmdline 2>/dev/null | tr "\\0" " "')).not.toContain(
      join(driver.dir, 'tools'),
    );
  },
);
