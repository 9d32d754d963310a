import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { loadProto } from '../../dist/admin/grpc.js';
import { GiB } from '../../src/base/geometry.js';
import { ashlar } from '../cluster/harness.js';
import { fileSystem, rawBlock } from './csi/capabilities.js';
import { clientOf, eventually, useDriver } from './csi/driver.js';
import { createVolume, failure } from './csi/volume.js';

const { ABORTED, ALREADY_EXISTS, FAILED_PRECONDITION, INVALID_ARGUMENT, NOT_FOUND, OUT_OF_RANGE } = status;
const driver = useDriver();

const create = (name, changes) =>
  driver.controller.CreateVolume({
    name,
    capacityRange: { requiredBytes: GiB },
    volumeCapabilities: [fileSystem()],
    ...changes,
  });
const names = async () => (await driver.admin.listVolumes()).map(({ name }) => name);

test('a create is repeated for any range that the volume satisfies, and refused for another', async () => {
  const parameters = { replicas: '2', 'csi.storage.k8s.io/pvc/name': 'data' };
  const created = await create('a name/with ü', { parameters });
  expect(await driver.admin.getVolume(created.volume.volumeId)).toMatchObject({ replicas: 2, sizeBytes: GiB });
  expect(await create('a name/with ü', { parameters, capacityRange: { requiredBytes: GiB / 2 } })).toEqual(created);
  await expect(create('a name/with ü')).rejects.toMatchObject(failure(ALREADY_EXISTS, 'replicas is 2, not 3'));
  for (const capacityRange of [{ requiredBytes: 2 * GiB }, { limitBytes: GiB / 2 }]) {
    await expect(create('a name/with ü', { parameters, capacityRange })).rejects.toMatchObject({
      code: ALREADY_EXISTS,
    });
  }
});

test.each([
  [{ parameters: { replicaCount: '2' } }, INVALID_ARGUMENT, 'replicaCount'],
  [{ parameters: { replicas: '5' } }, status.RESOURCE_EXHAUSTED, '5'],
  [{ volumeCapabilities: [rawBlock('MULTI_NODE_MULTI_WRITER')] }, INVALID_ARGUMENT, 'use ReadWriteOnce'],
  [{ volumeContentSource: {} }, INVALID_ARGUMENT, 'dataSource'],
  [{ mutableParameters: { replicas: '2' } }, INVALID_ARGUMENT, 'VolumeAttributesClass'],
  [{ capacityRange: { requiredBytes: 2 ** 50 } }, OUT_OF_RANGE, 'at most'],
])('a create with %j is refused, and makes nothing', async (changes, code, reason) => {
  await expect(create('refused', changes)).rejects.toMatchObject(failure(code, reason));
  expect(await names()).not.toContain('refused');
});

test('a create that is cut off makes one volume, and the caller is told to retry until then', async () => {
  const managers = ['manager-0', 'manager-1', 'manager-2'];
  for (const name of managers) driver.cluster.freeze(name);
  try {
    const calls = [create('cut-off'), create('cut-off')].map((call) => call.catch((error) => error));
    expect(await Promise.race(calls)).toMatchObject(failure(ABORTED, 'has been creating the volume for'));
    await driver.stop('controller', 'SIGKILL');
    await Promise.all(calls);
  } finally {
    for (const name of managers) driver.cluster.thaw(name);
  }
  await driver.start('controller');
  expect((await create('cut-off')).volume.volumeId).toBe('cut-off');
  expect((await names()).filter((name) => name.includes('cut-off'))).toEqual(['cut-off']);
});

test('a volume is on one node at a time, and deleting or unpublishing what is gone succeeds', async () => {
  const { controller, nodeId } = driver;
  const { id: volumeId, info } = await createVolume(driver, fileSystem());
  const publish = (nodeId) => controller.ControllerPublishVolume({ volumeId, nodeId, volumeCapability: fileSystem() });
  await driver.admin.setNode('elsewhere', {});
  await publish(nodeId);
  await expect(publish('elsewhere')).rejects.toMatchObject(failure(FAILED_PRECONDITION, nodeId));
  await expect(controller.DeleteVolume({ volumeId })).rejects.toMatchObject({ code: FAILED_PRECONDITION });
  await controller.ControllerUnpublishVolume({ volumeId, nodeId: 'elsewhere' });
  expect((await info()).publishedTo).toBe(nodeId);

  await controller.ControllerUnpublishVolume({ volumeId, nodeId });
  await expect(publish('unknown')).rejects.toMatchObject(failure(NOT_FOUND, 'unknown'));
  for (const id of [volumeId, volumeId, '../no such name']) {
    await controller.ControllerUnpublishVolume({ volumeId: id, nodeId });
    await controller.DeleteVolume({ volumeId: id });
  }
  expect(await names()).not.toContain(volumeId);
  await expect(publish(nodeId)).rejects.toMatchObject({ code: NOT_FOUND });
});

test('only capabilities and parameters that the volume has are confirmed', async () => {
  const { id: volumeId } = await createVolume(driver, fileSystem(), 1);
  const validate = (capability, parameters) =>
    driver.controller.ValidateVolumeCapabilities({ volumeId, volumeCapabilities: [capability], parameters });
  expect((await validate(rawBlock(), { replicas: '3' })).confirmed).toMatchObject({ volumeCapabilities: [rawBlock()] });
  for (const [answer, reason] of [
    [await validate(rawBlock('MULTI_NODE_READER_ONLY')), 'ReadOnlyMany'],
    [await validate(fileSystem('xfs')), 'at least'],
    [await validate(rawBlock(), { replicas: '1' }), 'replicas is 3'],
  ]) {
    expect(answer).toMatchObject({ confirmed: null, message: expect.stringContaining(reason) });
  }
});

test('the node plugin is ready once kubelet has accepted it, and takes its sockets with it', async () => {
  const socket = join(driver.registrationDir, 'csi.ashlar.storage-reg.sock');
  const kubelet = clientOf(loadProto('pluginregistration.proto').pluginregistration.Registration, socket);
  const info = {
    type: 'CSIPlugin',
    name: 'csi.ashlar.storage',
    endpoint: '/host/csi.sock',
    supportedVersions: ['1.0.0'],
  };
  // The sockets of a killed plugin stay behind.
  await driver.restart('node', () => expect(existsSync(socket)).toBe(true));
  expect(await eventually(kubelet.GetInfo)).toEqual(info);
  expect(await driver.node.NodeGetInfo()).toEqual({ nodeId: driver.nodeId });
  expect(await driver.get('node', '/readyz')).toEqual({ status: 503, text: expect.stringContaining('not registered') });
  await kubelet.NotifyRegistrationStatus({ pluginRegistered: false, error: 'no such node' });
  expect(await driver.get('node', '/readyz')).toEqual({ status: 503, text: expect.stringContaining('no such node') });
  await kubelet.NotifyRegistrationStatus({ pluginRegistered: true });
  expect((await driver.get('node', '/readyz')).status).toBe(200);

  await driver.restart('attacher', async () => {
    await eventually(async () => expect((await driver.get('node', '/readyz')).text).toContain('attacher'));
    expect((await driver.get('node', '/healthz')).status).toBe(200);
  });
  expect(await driver.stop('node', 'SIGTERM')).toBe(0);
  expect([socket, driver.socket('node')].filter(existsSync)).toEqual([]);
});

test("a second plugin does not take a running one's socket", async () => {
  const { code, stderr } = await ashlar(...driver.args('controller'));
  expect([code > 0, stderr]).toEqual([true, expect.stringContaining('a server is using it')]);
  expect((await driver.identity('controller').GetPluginInfo()).name).toBe('csi.ashlar.storage');
});

test('calls are counted by method and status', async () => {
  const count = async () => {
    const { text } = await driver.get('controller', '/metrics');
    return Number(
      /^ashlar_csi_calls_total{method="DeleteVolume",code="INVALID_ARGUMENT"} (\d+)$/m.exec(text)?.[1] ?? 0,
    );
  };
  const before = await count();
  await expect(driver.controller.DeleteVolume()).rejects.toMatchObject({ code: INVALID_ARGUMENT });
  expect(await count()).toBe(before + 1);
});
