import type { Command } from 'commander';
import type { Admin, Source, VolumeInfo } from '../admin/api.js';
import { checkName, MAX_REPLICAS, parseSettings, roundSize } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import { formatSize, parseSize } from '../base/units.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import { withAdmin } from './connect.js';
import { flag, localDirOf } from './options.js';
import { byName, plural, report, table } from './output.js';
import { snapshotName } from './snapshot.js';

type ShownVolume = VolumeInfo & { nbdUri?: string };

const volumeSize = flag((text) => roundSize(parseSize(text)));
const volumeName = (name: string): string => (checkName(name), name);

function withUri(volume: VolumeInfo, local: ClusterFile | undefined): ShownVolume {
  const socket = local?.processes.find(({ nbdSocket }) => nbdSocket)?.nbdSocket;
  return socket ? { ...volume, nbdUri: `nbd+unix:///${volume.name}?socket=${socket}` } : volume;
}

const volumeTable = (volumes: VolumeInfo[]): string =>
  table([
    ['NAME', 'SIZE', 'ALLOCATED', 'PROTOCOL', 'REPLICAS', 'HEALTH', 'ATTACHED'],
    ...volumes.map((volume) => [
      volume.name,
      formatSize(volume.sizeBytes),
      formatSize(volume.allocatedBytes),
      volume.protocol,
      volume.replicas,
      volume.health,
      volume.attachedTo,
    ]),
  ]);

function describe(volume: ShownVolume): string {
  const facts = table([
    ['Name:', volume.name],
    ['Health:', volume.health],
    ['Size:', `${formatSize(volume.sizeBytes)} (${volume.sizeBytes} bytes)`],
    ['Allocated:', formatSize(volume.allocatedBytes)],
    [
      'Protocol:',
      volume.protocol === 'quorum' ? `quorum (read ${volume.readQuorum}, write ${volume.writeQuorum})` : 'mirror',
    ],
    ['Shared:', volume.shared ? 'yes' : 'no'],
    ['Replicas:', `${volume.replicas} (writes need ${volume.minReplicas})`],
    ['Failure domain:', volume.failureDomain || 'node'],
    ['I/O deadline:', volume.ioDeadlineMs ? `${volume.ioDeadlineMs / 1000}s` : 'none'],
    ...(volume.fromSnapshot ? [['Restored from:', volume.fromSnapshot]] : []),
    ...(volume.fromVolume ? [['Cloned from:', volume.fromVolume]] : []),
    [
      'Published to:',
      volume.publications.map(({ node, readOnly }) => (readOnly ? `${node} (read-only)` : node)).join(', '),
    ],
    ['Attached to:', volume.attachedTo],
    ...(volume.nbdUri ? [['NBD URI:', volume.nbdUri]] : []),
  ]);
  const placement = table([
    ['SERVER', 'NODE', 'CURRENT', 'RESYNCING', 'STALE'],
    ...volume.placement.map(({ server, node, current, resyncing, stale }) => [server, node, current, resyncing, stale]),
  ]);
  return `${facts}\n\nChunks by server:\n${placement}`;
}

/** Makes one call that yields a volume, and prints it. */
const reportVolume = (
  command: Command,
  call: (admin: Admin) => Promise<VolumeInfo>,
  text: (volume: ShownVolume) => string,
): Promise<void> =>
  withAdmin(command, async (admin, local) => report(command, withUri(await call(admin), local), text));

interface CreateFlags extends Partial<Source> {
  size?: number;
  shared?: boolean;
}

/** The flags that `CreateFlags` does not name are the StorageClass's parameters, and are read by the same code. */
function create(name: string, flags: CreateFlags, command: Command): Promise<void> {
  const { size, shared, fromSnapshot = '', fromVolume = '', ...parameters } = flags;
  const settings = parseSettings(parameters, shared);
  if (size === undefined && !fromSnapshot && !fromVolume)
    throw new AshlarError('invalid', 'give the volume a --size, or a source with --from-snapshot or --from-volume');
  const call = async (admin: Admin): Promise<VolumeInfo> => {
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

function modify(name: string, parameters: Record<string, string>, command: Command): Promise<void> {
  const call = async (admin: Admin): Promise<VolumeInfo> => {
    const { protocol, shared } = await admin.getVolume(name);
    return admin.setRedundancy(name, parseSettings({ ...parameters, protocol }, shared));
  };
  return reportVolume(
    command,
    call,
    ({ replicas, health }) =>
      `${name} now has ${plural(replicas, 'replica')}${health === 'healthy' ? '' : ', once they are copied'}.`,
  );
}

const withQuorums = (command: Command): Command =>
  command
    .option('--min-replicas <count>', 'writes wait while fewer copies are current (default: 2, or 1 below 3 replicas)')
    .option('--read-quorum <count>', 'quorum: with --write-quorum, must exceed --replicas (default: a majority)')
    .option('--write-quorum <count>', 'quorum: replicas that must hold a write (default: a majority)');

export function addVolumeCommands(program: Command): void {
  const parent = program.command('volume').description('create, inspect, attach and delete volumes');
  const onVolume = (name: string, description: string): Command =>
    parent.command(name).description(description).argument('<name>', "the volume's name", volumeName);

  const creating = onVolume('create', 'create a thin volume; succeeds if the same one exists')
    .option('--size <size>', "such as 10Gi, 500M or 1000000; rounded up to 4 KiB (default: the source's)", volumeSize)
    .option('--from-snapshot <name>', 'start as a copy of a snapshot, with its settings if none is given', snapshotName)
    .option('--from-volume <name>', 'the same, from a volume as it is now', volumeName)
    .option(
      '--protocol <name>',
      'mirror for the fastest writes, quorum for no pause when a replica fails (default: mirror)',
    )
    .option('--shared', 'let several gateways have it at once')
    .option('--replicas <count>', `copies, from 1 to ${MAX_REPLICAS} (default: 3)`);
  withQuorums(creating)
    .option('--dissemination <way>', 'how a write reaches the replicas: auto, fanout or ring (default: auto)')
    .option('--failure-domain <label>', 'a node label whose values replicas must not share (default: the node)')
    .option('--io-deadline <duration>', 'fail I/O that has waited this long (default: wait for ever)')
    .addHelpText(
      'after',
      '\nExamples:\n  ashlar volume create data --size 1.5Gi --replicas 2\n  ashlar volume create test --from-volume data',
    )
    .action(create);

  parent
    .command('list')
    .description('list the volumes')
    .action(async (_: object, command: Command) => {
      report(command, byName(await withAdmin(command, (admin) => admin.listVolumes())), volumeTable);
    });

  onVolume('show', "show a volume's health, and where its replicas are").action(
    (name: string, _: object, command: Command) => reportVolume(command, (admin) => admin.getVolume(name), describe),
  );

  onVolume('resize', 'grow a volume; clients see the new size when they next open it')
    .requiredOption('--size <size>', 'the new size', volumeSize)
    .action((name: string, { size }: { size: number }, command: Command) =>
      reportVolume(
        command,
        (admin) => admin.resizeVolume(name, size),
        ({ sizeBytes }) => `${name} is now ${formatSize(sizeBytes)}.`,
      ),
    );

  const modifying = onVolume('modify', "change a volume's number of replicas, also while it is in use");
  withQuorums(modifying.requiredOption('--replicas <count>', `copies, from 1 to ${MAX_REPLICAS}`))
    .addHelpText('after', '\nExample:\n  ashlar volume modify data --replicas 3')
    .action(modify);

  onVolume('delete', 'delete a volume and its data; its snapshots and clones stay').action(
    async (name: string, _: object, command: Command) => {
      await withAdmin(command, (admin) => admin.deleteVolume(name));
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
