import { AshlarError } from '../../base/errors.js';
import type { NodeHandlers } from '../../generated/csi/v1/Node.js';
import { accessOf } from '../capability.js';
import { conditionOf } from '../health.js';
import type { Operations } from '../operations.js';
import { required, requiredPath, volumeNamed } from '../request.js';
import type { Service } from '../server.js';
import { NODE_KEY, segmentOf } from '../topology.js';
import type { Context, NodeParts } from './context.js';
import { expand } from './expand.js';
import { canonical } from './mounts.js';
import { findOwnMount, ownMount } from './own-mount.js';
import { publish, unpublish } from './publish.js';
import { storageTroubles, troublesHere, usageOf } from './reports.js';
import { stage, unstage } from './stage.js';
import { ToolError } from './tool.js';

const CAPABILITIES = [
  'STAGE_UNSTAGE_VOLUME',
  'SINGLE_NODE_MULTI_WRITER',
  'EXPAND_VOLUME',
  'GET_VOLUME_STATS',
  'VOLUME_CONDITION',
  'GET_VOLUME_HEALTH',
  'GET_STORAGE_HEALTH',
] as const;

export function nodeService(operations: Operations, parts: NodeParts): Service<NodeHandlers> {
  async function hold(
    call: string,
    volumeId: string,
    work: (context: Context) => Promise<object | void>,
  ): Promise<object> {
    const volume = volumeNamed(volumeId);
    return (await operations.run(call, volume, (step) => work({ ...parts, volume, step }))) ?? {};
  }

  function inspect<T>(call: string, volumeId: string, work: (context: Context) => Promise<T>): Promise<T> {
    const volume = volumeNamed(volumeId);
    return operations.inspect(call, `volume ${volume}`, (step) => work({ ...parts, volume, step }));
  }

  return {
    NodeGetInfo: () => ({
      nodeId: parts.node,
      accessibleTopology: { segments: { [NODE_KEY]: segmentOf(parts.node) } },
    }),
    NodeGetCapabilities: () => ({ capabilities: CAPABILITIES.map((type) => ({ rpc: { type } })) }),

    NodeStageVolume({ volumeId, stagingTargetPath, volumeCapability }) {
      const directory = requiredPath('staging_target_path', stagingTargetPath);
      const access = accessOf(volumeCapability, 'in-use');
      return hold('NodeStageVolume', volumeId, async (context) => stage(context, await canonical(directory), access));
    },

    NodeUnstageVolume({ volumeId, stagingTargetPath }) {
      const directory = requiredPath('staging_target_path', stagingTargetPath);
      return hold('NodeUnstageVolume', volumeId, async (context) => unstage(context, await canonical(directory)));
    },

    NodePublishVolume({ volumeId, stagingTargetPath, targetPath, volumeCapability, readonly }) {
      const target = requiredPath('target_path', targetPath);
      const access = accessOf(volumeCapability, 'in-use');
      return hold('NodePublishVolume', volumeId, async (context) => {
        if (!stagingTargetPath)
          throw new AshlarError('in-use', 'staging_target_path is missing: stage the volume first');
        const directory = await canonical(requiredPath('staging_target_path', stagingTargetPath));
        await publish(context, directory, await canonical(target), access, readonly || access.readOnly);
      });
    },

    NodeUnpublishVolume({ volumeId, targetPath }) {
      const target = requiredPath('target_path', targetPath);
      return hold('NodeUnpublishVolume', volumeId, async (context) => unpublish(context, await canonical(target)));
    },

    NodeExpandVolume({ volumeId, volumePath, stagingTargetPath, capacityRange, volumeCapability }) {
      // For a raw device kubelet gives the path of the first pod that had it, which may be gone.
      const paths = [required('volume_path', volumePath), stagingTargetPath];
      if (volumeCapability) accessOf(volumeCapability, 'invalid');
      return hold('NodeExpandVolume', volumeId, async (context) => ({
        capacityBytes: await expand(context, paths, capacityRange?.requiredBytes ?? 0),
      }));
    },

    NodeGetVolumeStats({ volumeId, volumePath }) {
      required('volume_path', volumePath);
      return inspect('NodeGetVolumeStats', volumeId, async (context) => {
        const mounted = await findOwnMount(context, [volumePath]);
        const troubles = await troublesHere(context, mounted);
        // A file system that has shut down may refuse to be measured, and its condition is the news then.
        const usage = await usageOf(context, mounted).catch((error: Error) =>
          troubles.length > 0 && error instanceof ToolError ? [] : Promise.reject(error),
        );
        return { usage, volumeCondition: conditionOf(troubles) };
      });
    },

    NodeGetVolumeHealth: ({ volumeId, volumePublishPath, stagingTargetPath }) =>
      inspect('NodeGetVolumeHealth', volumeId, async (context) => {
        const mounted = await ownMount(context, [volumePublishPath, stagingTargetPath]);
        return { volumeHealth: { volumeId, healthStatuses: await troublesHere(context, mounted) } };
      }),

    NodeGetStorageHealth: async () => ({ backendHealth: await storageTroubles(parts) }),
  };
}
