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

/** Creates a volume, attaches it to the node, and gives kubelet's calls for it. `changes` override a request's fields. */
export async function createVolume(driver, volumeCapability, requiredBytes = GiB) {
  const request = { name: `pvc-${++count}`, capacityRange: { requiredBytes }, volumeCapabilities: [volumeCapability] };
  const { volumeId } = (await driver.controller.CreateVolume(request)).volume;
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
