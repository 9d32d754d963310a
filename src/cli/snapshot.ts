import type { Command } from 'commander';
import type { SnapshotInfo } from '../admin/api.js';
import { checkName } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { VOLUME_OR_CLAIM, volumeMeant, withAdmin, withCluster } from './connect.js';
import { report, table } from './output.js';
import { painted } from './terminal.js';

export const snapshotName = (name: string): string => (checkName(name, 'snapshot'), name);

const snapshotTable = (snapshots: SnapshotInfo[]): string =>
  table([
    ['NAME', 'VOLUME', 'SIZE', 'CREATED', 'HEALTH'],
    ...snapshots.map(({ name, volume, sizeBytes, createdAt, ready, health }) => [
      name,
      volume,
      formatSize(sizeBytes),
      new Date(createdAt).toISOString().replace(/\.\d+Z$/, 'Z'),
      ready ? painted(health) : 'pending',
    ]),
  ]);

async function snapshotsOf(cluster: Cluster, text: string | undefined): Promise<SnapshotInfo[]> {
  const all = await cluster.admin.listSnapshots();
  if (text === undefined) return all;
  // Snapshots outlive their volume, whose name still finds them.
  const name = all.some(({ volume }) => volume === text) ? text : await volumeMeant(cluster, text);
  return all.filter(({ volume }) => volume === name);
}

export function addSnapshotCommands(program: Command): void {
  const parent = program.command('snapshot').description('take, list and delete snapshots of volumes');

  parent
    .command('create')
    .description('keep one instant of a volume, without copying data; succeeds if the same one exists')
    .argument('<volume>', VOLUME_OR_CLAIM)
    .argument('<name>', "the snapshot's name", snapshotName)
    .action(async (volume: string, name: string, _: object, command: Command) => {
      const snapshot = await withCluster(command, async (cluster) =>
        cluster.admin.createSnapshot(await volumeMeant(cluster, volume), name),
      );
      if (snapshot.ready) return report(command, snapshot, () => `Took the snapshot ${name} of ${volume}.`);
      const reason = `the snapshot ${name} is pending, and will be taken when the replicas of ${volume} answer`;
      throw new AshlarError('unavailable', `${reason}; bring them back, or delete it`);
    });

  parent
    .command('list')
    .description('list the snapshots, oldest first')
    .argument('[volume]', 'only those of this volume or, on Kubernetes, this claim')
    .action(async (volume: string | undefined, _: object, command: Command) => {
      report(command, await withCluster(command, (cluster) => snapshotsOf(cluster, volume)), snapshotTable);
    });

  parent
    .command('delete')
    .description('delete a snapshot; volumes made from it stay')
    .argument('<name>', "the snapshot's name", snapshotName)
    .action(async (name: string, _: object, command: Command) => {
      await withAdmin(command, (admin) => admin.deleteSnapshot(name));
      report(command, { name, deleted: true }, () => `Deleted ${name}.`);
    });
}
