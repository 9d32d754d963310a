import type { Command } from 'commander';
import type { Source, VolumeInfo } from '../admin/api.js';
import { MAX_REPLICAS, parseSettings } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { VOLUME_OR_CLAIM, volumeMeant, withAdmin, withCluster } from './connect.js';
import { localDirOf } from './options.js';
import { plural, report } from './output.js';
import { snapshotName } from './snapshot.js';
import { addTransferCommands } from './transfer.js';
import { deleteVolume } from './transfer/scratch.js';
import { volumeName, volumeSize, withParameters, withSettings } from './volume-flags.js';
import { claimText, describeVolume, listVolumes, shown, type ShownVolume, volumeTable } from './volume-text.js';

/** Makes one call that yields a volume, and prints it. */
const reportVolume = (
  command: Command,
  call: (cluster: Cluster) => Promise<VolumeInfo>,
  text: (volume: ShownVolume) => string,
): Promise<void> =>
  withCluster(command, async (cluster) => report(command, (await shown(cluster, [await call(cluster)]))[0]!, text));

interface CreateFlags extends Partial<Source> {
  size?: number;
  shared?: boolean;
}

function create(name: string, flags: CreateFlags, command: Command): Promise<void> {
  const { size, shared, fromSnapshot = '', fromVolume = '', ...parameters } = flags;
  const settings = parseSettings(parameters, shared);
  if (size === undefined && !fromSnapshot && !fromVolume)
    throw new AshlarError('invalid', 'give the volume a --size, or a source with --from-snapshot or --from-volume');
  const call = async ({ admin }: Cluster): Promise<VolumeInfo> => {
    const source = fromSnapshot
      ? await admin.getSnapshot(fromSnapshot)
      : fromVolume && (await admin.getVolume(fromVolume));
    const inherits = source && shared === undefined && Object.keys(parameters).length === 0;
    const spec = { ...(inherits ? source : settings), name, sizeBytes: size ?? (source ? source.sizeBytes : 0) };
    return admin.createVolume(spec, { fromSnapshot, fromVolume });
  };
  return reportVolume(
    command,
    call,
    ({ sizeBytes, replicas, nbdUri }) =>
      `Created ${name}: ${formatSize(sizeBytes)}, ${plural(replicas, 'replica')}.${nbdUri ? `\nNBD URI: ${nbdUri}` : ''}`,
  );
}

function show(text: string, _: object, command: Command): Promise<void> {
  const call = async (cluster: Cluster): Promise<VolumeInfo> => {
    const volume = await cluster.admin.getVolume(await volumeMeant(cluster, text));
    // A server that was replaced has its successor's name, until it holds nothing.
    const { servers } = await cluster.admin.status();
    const stateOf = (name: string): string =>
      servers.some((it) => it.name === name && it.state === 'up') ? 'up' : 'down';
    return { ...volume, placement: volume.placement.map((row) => ({ ...row, state: stateOf(row.server) })) };
  };
  return reportVolume(command, call, describeVolume);
}

function modify(text: string, parameters: Record<string, string>, command: Command): Promise<void> {
  const call = async (cluster: Cluster): Promise<VolumeInfo> => {
    const { name, protocol, shared } = await cluster.admin.getVolume(await volumeMeant(cluster, text));
    return cluster.admin.setRedundancy(name, parseSettings({ ...parameters, protocol }, shared));
  };
  return reportVolume(
    command,
    call,
    ({ name, replicas, health }) =>
      `${name} now has ${plural(replicas, 'replica')}${health === 'healthy' ? '' : ', once they are copied'}.`,
  );
}

/** Kubernetes would not learn of the change. */
async function refuseIfBound({ claims }: Cluster, name: string, verb: 'delete' | 'resize'): Promise<void> {
  const binding = (await claims?.all())?.get(name);
  if (!binding || (verb === 'resize' && !binding.claim)) return;
  const owner = binding.claim ? `claim ${claimText(binding)}` : `PersistentVolume ${binding.persistentVolume}`;
  throw new AshlarError('in-use', `the volume ${name} belongs to the ${owner}: ${verb} that with kubectl`);
}

export function addVolumeCommands(program: Command): void {
  const parent = program.command('volume').description('create, inspect, import, export and delete volumes');
  const onVolume = (name: string, description: string): Command =>
    parent.command(name).description(description).argument('<name>', "the volume's name", volumeName);
  const onVolumeOrClaim = (name: string, description: string): Command =>
    parent.command(name).description(description).argument('<name>', VOLUME_OR_CLAIM);

  const creating = onVolume('create', 'create a thin volume; succeeds if the same one exists')
    .option('--size <size>', "such as 10Gi, 500M or 1000000; rounded up to 4 KiB (default: the source's)", volumeSize)
    .option('--from-snapshot <name>', 'start as a copy of a snapshot, with its settings if none is given', snapshotName)
    .option('--from-volume <name>', 'the same, from a volume as it is now', volumeName);
  withSettings(creating).action(create);

  parent
    .command('list')
    .description('list the volumes')
    .action(async (_: object, command: Command) =>
      report(command, await withCluster(command, listVolumes), volumeTable),
    );

  onVolumeOrClaim('show', "show a volume's health, and where its replicas are").action(show);

  onVolume('resize', 'grow a volume; clients see the new size when they next open it')
    .requiredOption('--size <size>', 'the new size', volumeSize)
    .action((name: string, { size }: { size: number }, command: Command) =>
      reportVolume(
        command,
        (cluster) => refuseIfBound(cluster, name, 'resize').then(() => cluster.admin.resizeVolume(name, size)),
        ({ sizeBytes }) => `${name} is now ${formatSize(sizeBytes)}.`,
      ),
    );

  const modifying = onVolumeOrClaim('modify', "change a volume's number of replicas, also while it is in use");
  modifying.requiredOption('--replicas <count>', `copies of each chunk, from 1 to ${MAX_REPLICAS}`);
  withParameters(modifying, ['minReplicas', 'readQuorum', 'writeQuorum']).action(modify);

  addTransferCommands(parent);

  onVolume('delete', 'delete a volume and its data; its snapshots and clones stay').action(
    async (name: string, _: object, command: Command) => {
      await withCluster(command, (cluster) =>
        refuseIfBound(cluster, name, 'delete').then(() => deleteVolume(cluster.admin, name)),
      );
      report(command, { name, deleted: true }, () => `Deleted ${name}.`);
    },
  );

  onVolume('attach', "give a local cluster's volume a block device, and print its path; needs root").action(
    async (name: string, _: object, command: Command) => {
      const dir = localDirOf(command);
      await withAdmin(command, (admin) => admin.getVolume(name));
      const device = await (await import('../dev/attacher.js')).attachLocally(dir, name);
      report(command, { name, device }, () => device);
    },
  );

  onVolume('detach', "remove a volume's block device").action(async (name: string, _: object, command: Command) => {
    const detached = await (await import('../dev/attacher.js')).detachLocally(localDirOf(command), name);
    report(command, { name, detached }, () => (detached ? `Detached ${name}.` : `${name} has no device.`));
  });
}
