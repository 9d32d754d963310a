import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { GiB } from '../../../src/base/geometry.js';
import { run as runProgram } from '../tools.js';
import { mountsUnder } from './driver.js';

export const run = async (program, ...args) => (await runProgram(program, args)).trim();

/** Matches a gRPC error. */
export const failure = (code, details = '') => ({ code, details: expect.stringMatching(details) });

let count = 0;

/** Creates a volume, with any `more` fields in the request, and does `attachVolume`. */
export async function createVolume(driver, volumeCapability, requiredBytes = GiB, more = {}) {
  const request = { name: `pvc-${++count}`, capacityRange: { requiredBytes }, volumeCapabilities: [volumeCapability] };
  const { volumeId } = (await driver.controller.CreateVolume({ ...request, ...more })).volume;
  return attachVolume(driver, volumeId, volumeCapability);
}

/** Attaches a volume to the driver's node, and gives kubelet's calls for it. `changes` override a request's fields. */
export async function attachVolume(driver, volumeId, volumeCapability) {
  await driver.controller.ControllerPublishVolume({ volumeId, nodeId: driver.nodeId, volumeCapability });

  const dir = join(driver.kubeletDir, volumeId);
  const stagingTargetPath = join(dir, 'staging');
  mkdirSync(stagingTargetPath, { recursive: true });
  const common = { volumeId, volumeCapability, stagingTargetPath };
  const targets = new Set();
  const info = () => driver.admin.getVolume(volumeId);

  const volume = {
    id: volumeId,
    staging: stagingTargetPath,
    info,
    stage: (changes) => driver.node.NodeStageVolume({ ...common, ...changes }),
    unstage: (changes) => driver.node.NodeUnstageVolume({ ...common, ...changes }),
    /** Resolves to the target's path. */
    async publish(pod, changes) {
      targets.add(pod);
      await driver.node.NodePublishVolume({ ...common, targetPath: join(dir, pod), ...changes });
      return join(dir, pod);
    },
    unpublish: (pod) => driver.node.NodeUnpublishVolume({ volumeId, targetPath: join(dir, pod) }),
    /** Both halves of an expansion, as the resizer and kubelet make them. */
    async expand(pod, requiredBytes) {
      const request = { ...common, capacityRange: { requiredBytes } };
      await driver.controller.ControllerExpandVolume(request);
      return (await driver.node.NodeExpandVolume({ ...request, volumePath: join(dir, pod) })).capacityBytes;
    },
    stats: (pod) => driver.node.NodeGetVolumeStats({ volumeId, volumePath: join(dir, pod) }),
    /** The reasons that the node gives for the volume's ill health. */
    async troubles(pod) {
      const request = { ...common, volumePublishPath: join(dir, pod) };
      return (await driver.node.NodeGetVolumeHealth(request)).volumeHealth.healthStatuses.map(({ reason }) => reason);
    },
    /** Resolves to the content source of a volume that is restored from it. */
    async snapshot(name = `snapshot-${++count}`) {
      const { snapshot } = await driver.controller.CreateSnapshot({ name, sourceVolumeId: volumeId });
      return { snapshot: { snapshotId: snapshot.snapshotId } };
    },
    device: async () => (await driver.attacher.list()).find(({ volume }) => volume === volumeId)?.device,

    /** Reaches the volume's bytes behind the driver's back. */
    async withDevice(use) {
      const device = await driver.attacher.attach(volumeId);
      try {
        return await use(device);
      } finally {
        await driver.attacher.detach(volumeId);
      }
    },

    /** Takes the volume off the node as kubelet would, and checks that nothing is left there. */
    async leave() {
      for (const pod of targets) await volume.unpublish(pod);
      await volume.unstage();
      expect(mountsUnder(dir)).toEqual([]);
      expect([...targets].filter((pod) => existsSync(join(dir, pod)))).toEqual([]);
      expect(await run('find', stagingTargetPath, '-mindepth', '1')).toBe('');
      expect(await run('find', driver.stateDir, '-name', volumeId, '-o', '-name', `${volumeId}.*`)).toBe('');
      expect(await volume.device()).toBeUndefined();
    },
  };
  return volume;
}

/** Stages a volume and publishes it for the pod called `pod`. Resolves to the target's path. */
export async function inPod(volume) {
  await volume.stage();
  return volume.publish('pod');
}
