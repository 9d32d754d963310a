import { AshlarError } from '../../base/errors.js';
import type { NodeHandlers } from '../../generated/csi/v1/Node.js';
import { accessOf } from '../capability.js';
import type { Operations } from '../operations.js';
import { requiredPath, volumeNamed } from '../request.js';
import type { Service } from '../server.js';
import type { Context, NodeParts } from './context.js';
import { canonical } from './mounts.js';
import { publish, unpublish } from './publish.js';
import { stage, unstage } from './stage.js';

const CAPABILITIES = ['STAGE_UNSTAGE_VOLUME', 'SINGLE_NODE_MULTI_WRITER'] as const;

export function nodeService(node: string, operations: Operations, parts: NodeParts): Service<NodeHandlers> {
  async function hold(call: string, volumeId: string, work: (context: Context) => Promise<void>): Promise<object> {
    const volume = volumeNamed(volumeId);
    await operations.run(call, volume, (step) => work({ ...parts, volume, step }));
    return {};
  }

  return {
    NodeGetInfo: () => ({ nodeId: node }),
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
  };
}
