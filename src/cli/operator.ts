import type { Command } from 'commander';
import type { OperatorOptions } from '../operator/options.js';
import { list, nonEmpty } from './options.js';

/** Gives `ashlar operator` its flags and its action. */
export function defineOperator(command: Command): void {
  command
    .requiredOption('--namespace <name>', 'the namespace that it watches', nonEmpty)
    .requiredOption('--image <image>', "Ashlar's image", nonEmpty)
    .requiredOption('--csi-provisioner-image <image>', "the provisioner sidecar's image", nonEmpty)
    .requiredOption('--csi-attacher-image <image>', "the attacher sidecar's image", nonEmpty)
    .option('--csi-snapshotter-image <image>', "the snapshotter sidecar's image", nonEmpty)
    .option('--csi-resizer-image <image>', "the resizer sidecar's image", nonEmpty)
    .option('--image-pull-policy <policy>', 'for every container that it runs', nonEmpty)
    .option('--image-pull-secrets <names>', 'for every pod that it runs, as A,B', list)
    .option('--initial-spec <json>', 'the spec of a StorageCluster to create if there is none')
    .option('--admin-tls-dir <dir>', "where to keep an administrator's certificate for the CLI", nonEmpty)
    .action(async (options: OperatorOptions) => {
      await (await import('../operator/main.js')).runOperator(options);
    });
}
