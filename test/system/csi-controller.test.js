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
const nodesOf = async (name) => (await driver.admin.getVolume(name)).placement.map(({ node }) => node);
const names = async () => (await driver.admin.listVolumes()).map(({ name }) => name);

test('a create is repeated for any range that the volume satisfies, and refused for another', async () => {
  const parameters = {
    replicas: '2',
    'csi.storage.k8s.io/pvc/name': 'data',
    'csi.storage.k8s.io/pvc/namespace': 'shop',
  };
  const created = await create('a name/with ü', { parameters });
  expect(await driver.admin.getVolume(created.volume.volumeId)).toMatchObject({
    replicas: 2,
    sizeBytes: GiB,
    claim: { namespace: 'shop', name: 'data' },
  });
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
  [{ parameters: { overcommit: 'yes' } }, INVALID_ARGUMENT, 'true or false'],
  [{ parameters: { replicas: '5' } }, status.RESOURCE_EXHAUSTED, 'lower replicas'],
  [{ parameters: { failureDomain: 'rack' } }, status.RESOURCE_EXHAUSTED, 'node label rack'],
  [{ volumeCapabilities: [fileSystem('xfs', [], 'MULTI_NODE_MULTI_WRITER')] }, INVALID_ARGUMENT, 'volumeMode to Block'],
  [{ volumeContentSource: {} }, INVALID_ARGUMENT, 'dataSource'],
  [{ volumeContentSource: { snapshot: { snapshotId: 'absent' } } }, NOT_FOUND, 'absent.*dataSource'],
  [{ volumeContentSource: { volume: { volumeId: 'absent' } } }, NOT_FOUND, 'absent.*dataSource'],
  [{ mutableParameters: { protocol: 'quorum' } }, INVALID_ARGUMENT, 'VolumeAttributesClass'],
  [{ capacityRange: { requiredBytes: 2 ** 50 } }, OUT_OF_RANGE, 'at most'],
])('a create with %j is refused, and makes nothing', async (changes, code, reason) => {
  await expect(create('refused', changes)).rejects.toMatchObject(failure(code, reason));
  expect(await names()).not.toContain('refused');
});

test("a copy has its source's size unless it asks for more, and never less", async () => {
  await create('large', { capacityRange: { requiredBytes: 2 * GiB } });
  const volumeContentSource = { volume: { volumeId: 'large' } };
  await expect(create('copy', { volumeContentSource })).rejects.toMatchObject(failure(OUT_OF_RANGE, 'at least 2 GiB'));
  expect((await create('copy', { volumeContentSource, capacityRange: null })).volume.capacityBytes).toBe(2 * GiB);
});

test('a snapshot tells its time and size, and takes no parameters', async () => {
  await create('subject');
  const request = { name: 'a snapshot/ü', sourceVolumeId: 'subject' };
  const { CreateSnapshot, GetSnapshot } = driver.controller;
  await expect(CreateSnapshot({ ...request, parameters: { kind: 'x' } })).rejects.toMatchObject(
    failure(INVALID_ARGUMENT, '"kind"'),
  );
  await expect(CreateSnapshot({ ...request, sourceVolumeId: 'absent' })).rejects.toMatchObject({ code: NOT_FOUND });
  const before = Date.now();
  const { snapshot } = await CreateSnapshot(request);
  expect(snapshot).toMatchObject({ sourceVolumeId: 'subject', sizeBytes: GiB, readyToUse: true });
  const taken = snapshot.creationTime.seconds * 1000 + snapshot.creationTime.nanos / 1e6;
  expect([before <= taken, taken <= Date.now()]).toEqual([true, true]);
  expect(await GetSnapshot(snapshot)).toEqual({ snapshot });
});

test("replicas go to distinct failure domains, and one to the pod's node if that stores anything", async () => {
  const [key] = Object.keys((await driver.node.NodeGetInfo()).accessibleTopology.segments);
  for (const [n, zone] of ['a', 'a', 'b', 'c'].entries()) await driver.admin.setNode(`node-${n}`, { zone });
  async function placedFor(node) {
    const { volume } = await create(`for-${node}`, {
      parameters: { replicas: '2', failureDomain: 'zone' },
      accessibilityRequirements: { preferred: [{ segments: { [key]: node } }] },
    });
    expect(volume.accessibleTopology ?? []).toEqual([]);
    return nodesOf(volume.volumeId);
  }
  for (const node of ['node-0', 'node-1']) expect(await placedFor(node)).toEqual([node, 'node-2']);
  expect(await placedFor('node-3')).toEqual([expect.stringMatching(/node-[01]/), 'node-2']);
});

test('a volume only grows, and changes its replicas within what the cluster has', async () => {
  const { ControllerExpandVolume, ControllerModifyVolume } = driver.controller;
  const { volumeId } = (await create('changing', { mutableParameters: { replicas: '1' } })).volume;
  expect(await nodesOf(volumeId)).toHaveLength(1);

  const expand = (capacityRange) => ControllerExpandVolume({ volumeId, capacityRange });
  const grown = { capacityBytes: 2 * GiB, nodeExpansionRequired: true };
  for (const requiredBytes of [2 * GiB - 1, 2 * GiB, GiB]) expect(await expand({ requiredBytes })).toEqual(grown);
  await expect(expand({ limitBytes: GiB })).rejects.toMatchObject(failure(OUT_OF_RANGE, 'cannot shrink'));

  const modify = (replicas) => ControllerModifyVolume({ volumeId, mutableParameters: { replicas } });
  await expect(modify('5')).rejects.toMatchObject(failure(status.RESOURCE_EXHAUSTED, '5 replicas'));
  await modify('3');
  await eventually(async () => expect(await nodesOf(volumeId)).toHaveLength(3));
});

test('a list goes on where it left off, though the last volume of a page is deleted', async () => {
  for (const name of ['page-a', 'page-b', 'page-c']) await create(name);
  const all = (await names()).sort();
  const ids = ({ entries }) => entries.map(({ volume }) => volume.volumeId);
  const maxEntries = all.indexOf('page-b') + 1;
  const first = await driver.controller.ListVolumes({ maxEntries });
  await driver.controller.DeleteVolume({ volumeId: 'page-b' });
  const rest = await driver.controller.ListVolumes({ startingToken: first.nextToken });
  expect([[...ids(first), ...ids(rest)], rest.nextToken]).toEqual([all, '']);
  for (const list of ['ListVolumes', 'ListSnapshots', 'ControllerListVolumeHealth'])
    await expect(driver.controller[list]({ startingToken: '2' })).rejects.toMatchObject({ code: ABORTED });
});

test('there is more room for fewer replicas, and none for a class that can make no volume', async () => {
  const room = async (parameters) => (await driver.controller.GetCapacity({ parameters })).availableCapacity;
  expect(await room({})).toBeGreaterThan(0);
  expect(await room({ replicas: '1' })).toBeGreaterThan(2 * (await room({})));
  expect([await room({ replicas: '5' }), await room({ replica: '1' })]).toEqual([0, 0]);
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
  expect((await info()).publications).toEqual([{ node: nodeId, readOnly: false }]);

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
    [await validate(rawBlock('MULTI_NODE_MULTI_WRITER')), 'shared is false'],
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
  expect(await driver.node.NodeGetInfo()).toMatchObject({ nodeId: driver.nodeId });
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
