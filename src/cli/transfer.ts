import type { Command } from 'commander';
import type { VolumeSpec } from '../admin/api.js';
import { checkName, parseSettings, roundSize } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { hasVolume, VOLUME_OR_CLAIM, volumeMeant, withCluster } from './connect.js';
import { interruptible } from './interrupt.js';
import { globalsOf, nonEmpty } from './options.js';
import { note, report } from './output.js';
import type { Source } from './transfer/source.js';
import { volumeName, volumeSize, withSettings } from './volume-flags.js';
import { claimText, shown } from './volume-text.js';

interface ImportFlags {
  size?: number;
  shared?: boolean;
  raw?: boolean;
  claim?: string;
  block?: boolean;
  storageClass?: string;
}

function sizeFor({ sizeBytes }: Source, size: number | undefined): number {
  if (size === undefined && sizeBytes === undefined)
    throw new AshlarError('invalid', 'a pipe has no size: give --size');
  if (size !== undefined && size < (sizeBytes ?? 0))
    throw new AshlarError('invalid', `the image has ${sizeBytes} bytes, which is more than --size`);
  return size ?? roundSize(sizeBytes!);
}

async function importVolume(name: string, path: string, flags: ImportFlags, command: Command): Promise<void> {
  const { size, shared, raw, claim, block, storageClass, ...parameters } = flags;
  const settings = parseSettings(parameters, shared);
  if (!claim && (block || storageClass))
    throw new AshlarError('invalid', '--block and --storage-class go with --claim');
  const offer = claim ? { claim, block, storageClass: storageClass ?? 'ashlar' } : undefined;
  const { importImage } = await import('./transfer/copy.js');
  const source = await (await import('./transfer/source.js')).openSource(path);

  async function run(cluster: Cluster, spec: VolumeSpec): Promise<void> {
    const { claims } = cluster;
    if (await hasVolume(cluster, name))
      throw new AshlarError('exists', `the volume ${name} exists, and an import makes a new one: choose another name`);
    if (offer && !claims) throw new AshlarError('invalid', '--claim needs a Kubernetes cluster');
    if (offer) await claims!.rehearse(spec, offer);
    const { volume, dataBytes } = await interruptible((signal) => importImage(cluster, source, spec, { raw, signal }));
    if (offer) {
      await claims!.offer(spec, offer).catch((error: Error) => {
        error.message = `the volume ${name} is imported, but has no claim: ${error.message}`;
        throw error;
      });
    }
    report(command, { ...(await shown(cluster, [volume]))[0]!, dataBytes }, (it) => {
      const use = it.claim ? `\nClaim: ${claimText(it)}` : it.nbdUri ? `\nNBD URI: ${it.nbdUri}` : '';
      return `Imported ${name}: ${formatSize(it.sizeBytes)}, of which ${formatSize(dataBytes)} is data.${use}`;
    });
  }
  try {
    const spec = { ...settings, name, sizeBytes: sizeFor(source, size) };
    await withCluster(command, (cluster) => run(cluster, spec));
  } finally {
    void source.close();
  }
}

async function exportVolume(
  text: string,
  file: string,
  { snapshot }: { snapshot?: boolean },
  command: Command,
): Promise<void> {
  if (snapshot) checkName(text, 'snapshot');
  if (file === '-' && globalsOf(command).json)
    throw new AshlarError('invalid', 'the image and --json cannot share standard output');
  const [{ exportImage }, { openSink }] = await Promise.all([
    import('./transfer/copy.js'),
    import('./transfer/sink.js'),
  ]);
  await withCluster(command, async (cluster) => {
    const { admin } = cluster;
    const spec = await (snapshot ? admin.getSnapshot(text) : admin.getVolume(await volumeMeant(cluster, text)));
    const dataBytes = await interruptible(async (signal) => {
      const sink = await openSink(file);
      return exportImage(cluster, spec, sink, { snapshot, signal }).finally(() => sink.close());
    });
    const { name, sizeBytes } = spec;
    const sizes = `${formatSize(sizeBytes)}, of which ${formatSize(dataBytes)} is data.`;
    if (file !== '-')
      report(command, { name, file, sizeBytes, dataBytes }, () => `Exported ${name} to ${file}: ${sizes}`);
    else if (process.stderr.isTTY) note(`Exported ${name}: ${sizes}`);
  });
}

export function addTransferCommands(volume: Command): void {
  const importing = volume
    .command('import')
    .description('create a volume from a raw image; holes and zeros take no space')
    .argument('<name>', "the new volume's name", volumeName)
    .argument('<file>', 'a file, a block device, or - for standard input', nonEmpty)
    .option('--size <size>', "needed for a pipe (default: the image's)", volumeSize)
    .option('--raw', 'take it as it is, even if it starts like qcow2 or a compressed file')
    .option('--claim <name>', 'on Kubernetes, also create this claim and its PersistentVolume', nonEmpty)
    .option('--block', 'the claim is for a raw block device, not a file system')
    .option('--storage-class <name>', "the claim's class (default: ashlar)", nonEmpty);
  withSettings(importing).action(importVolume);

  volume
    .command('export')
    .description('write one instant of a volume as a sparse raw image, also while it is in use')
    .argument('<name>', VOLUME_OR_CLAIM)
    .argument('<file>', 'a file that does not exist yet, or - for standard output', nonEmpty)
    .option('--snapshot', "the name is a snapshot's")
    .action(exportVolume);
}
