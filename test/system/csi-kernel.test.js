// The node plugin as most nodes run it: on the kernel's NBD driver, and with CAP_SYS_RESOURCE. The machine that runs
// the tests may have neither, so the plugin and its attacher are in a virtual machine.
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { loadProto } from '../../dist/admin/grpc.js';
import { GiB, MiB } from '../../src/base/geometry.js';
import { ASHLAR, until } from '../cluster/harness.js';
import { startVm } from '../vm/vm.js';
import { startAttacher } from './attacher.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { clientOf, useDriver } from './csi/driver.js';

const SLOWLY_MS = 300_000;
const DIR = '/run/ashlar';
const driver = useDriver();
let vm, attacher, plugin, node;

const sh = (script, ...args) => vm.run('sh', ['-ec', script, 'sh', ...args]).then((output) => output.trim());

/** As kubelet does, since an emulated machine may miss a step's deadline. */
async function persist(method, request) {
  for (; ; await sleep(1000)) {
    try {
      return await node[method](request);
    } catch (error) {
      if (![status.DEADLINE_EXCEEDED, status.ABORTED, status.UNAVAILABLE].includes(error.code)) throw error;
    }
  }
}

beforeAll(async () => {
  vm = await startVm();
  // A node's init provides /dev/loop-control, which kubelet too needs for raw block volumes.
  await sh('modprobe loop');
  const { nbdSocket } = driver.cluster.process(driver.gateway);
  const { admin } = driver.cluster.file;
  for (const name of [nbdSocket, ...admin]) await vm.expose(name);
  const flags = [
    ...['--endpoint', `${DIR}/csi.sock`, '--admin', admin.join(','), '--node', driver.nodeId],
    ...['--attacher-socket', `${DIR}/attacher.sock`, '--state-dir', `${DIR}/state`],
  ];
  plugin = vm.start(['env', 'ASHLAR_LOG=info', process.execPath, ASHLAR, 'csi', 'node', ...flags]);
  attacher = await startAttacher(DIR, nbdSocket, { vm, driver: 'nbd' });
  await until('the plugin listens', () => plugin.stderr().includes('"listening"'), SLOWLY_MS);
  node = clientOf(loadProto('csi.proto').csi.v1.Node, await vm.reach(`${DIR}/csi.sock`));
});
afterEach(async ({ task }) => {
  if (task.result.state === 'fail') console.error(plugin.stderr(), attacher.stderr(), await sh('dmesg | tail -n 40'));
});
afterAll(() => vm?.destroy());

/** Makes a volume, and publishes it for a writer and a reader. */
async function inUse(volumeId, volumeCapability, requiredBytes) {
  const { controller, nodeId } = driver;
  const [stagingTargetPath, writer, reader] = ['staging', 'writer', 'reader'].map(
    (name) => `/run/kubelet/${volumeId}/${name}`,
  );
  const common = { volumeId, volumeCapability, stagingTargetPath };
  const volumeCapabilities = [volumeCapability];
  await controller.CreateVolume({ name: volumeId, capacityRange: { requiredBytes }, volumeCapabilities });
  await controller.ControllerPublishVolume({ volumeId, nodeId, volumeCapability });
  await sh('mkdir -p "$1"', stagingTargetPath);
  await persist('NodeStageVolume', common);
  await persist('NodePublishVolume', { ...common, targetPath: writer });
  await persist('NodePublishVolume', { ...common, targetPath: reader, readonly: true });
  expect(await attacher.list()).toMatchObject([{ volume: volumeId, device: expect.stringMatching(/^\/dev\/nbd/) }]);
  return {
    writer,
    reader,
    stats: (volumePath) => persist('NodeGetVolumeStats', { volumeId, volumePath }),
    async expand(requiredBytes) {
      const request = { ...common, capacityRange: { requiredBytes } };
      await controller.ControllerExpandVolume(request);
      return (await persist('NodeExpandVolume', { ...request, volumePath: writer })).capacityBytes;
    },
    async leave() {
      for (const targetPath of [writer, reader]) await persist('NodeUnpublishVolume', { volumeId, targetPath });
      await persist('NodeUnstageVolume', common);
      expect(await sh('cat /proc/mounts; losetup --all')).not.toMatch(/kubelet|nbd/);
      expect(await attacher.list()).toEqual([]);
    },
  };
}

test.each([
  ['ext4', 128 * MiB, 'e2fsck -fn "$1"'],
  ['xfs', 300 * MiB, 'xfs_repair -n "$1"'],
])('%s grows under a pod that is writing', async (type, size, check) => {
  const volume = await inUse(type, fileSystem(type), size);
  const counting = `exec >"$1/count"; n=0
    until [ -e "$1/stop" ]; do echo $((n += 1)); sync "$1/count"; echo $n >&2; sleep 0.2; done`;
  const pod = vm.start(['sh', '-ec', counting, 'sh', volume.writer]);
  await until('the pod writes', pod.stderr, SLOWLY_MS);

  expect(await volume.expand(2 * GiB)).toBe(2 * GiB);
  const { usage, volumeCondition } = await volume.stats(volume.reader);
  expect(usage[0].total).toBeGreaterThan(1.8 * GiB);
  expect(volumeCondition.abnormal).toBe(false);
  await sh('fallocate --length=1536M "$1/large"; touch "$1/stop"', volume.writer);
  expect(await pod.finished).toBe(0);
  expect(await sh('cat "$1/count"', volume.reader)).toBe(pod.stderr().trim());

  await volume.leave();
  await sh(check, await attacher.attach(type));
  await attacher.detach(type);
});

test('a raw device grows under its writer and its reader, who cannot write', async () => {
  const volume = await inUse('raw', rawBlock(), MiB);
  expect(await volume.expand(GiB)).toBe(GiB);
  const write = (device) => sh('echo last | dd of="$1" bs=4k seek=262143 conv=sync,notrunc oflag=direct', device);
  await write(volume.writer);
  expect(await sh('dd if="$1" bs=4k skip=262143 iflag=direct | tr -d "\\0"', volume.reader)).toBe('last');
  await expect(write(volume.reader)).rejects.toThrow(/not permitted|Read-only/);
  await volume.leave();
});

test("the attacher's allocations never wait for writeback, unlike the plugin's", async () => {
  const PF_MEMALLOC_NOIO = 0x80000;
  const flagsOf = async (command) => Number(await sh('cut -d" " -f9 /proc/$(pgrep -of "$1")/stat', command));
  expect((await flagsOf('ashlar.js attacher')) & PF_MEMALLOC_NOIO).toBe(PF_MEMALLOC_NOIO);
  expect((await flagsOf('ashlar.js csi node')) & PF_MEMALLOC_NOIO).toBe(0);
});
