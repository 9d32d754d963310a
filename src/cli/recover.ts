import type { Command } from 'commander';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { ExportReport, RecoverableVolume } from '../recover/main.js';
import { nonEmpty } from './options.js';
import { plural, report, table } from './output.js';

const DIRS = ['<dirs...>', 'the data directories of stopped chunk servers; give all that you have'] as const;

const MEANINGS = {
  missing: 'no directory has it; zeros in the image',
  damaged: 'every copy fails its checksum; zeros in the image',
  stale: 'a server whose directory was not given may have newer data',
};

const volumeTable = (volumes: RecoverableVolume[]): string =>
  table([
    ['NAME', 'KIND', 'ID', 'SIZE', 'CHUNKS', 'FOUND'],
    ...volumes.map(({ name, snapshot, id, sizeBytes, chunks, foundChunks }) => [
      name,
      snapshot ? 'snapshot' : 'volume',
      id,
      formatSize(sizeBytes),
      chunks,
      foundChunks,
    ]),
  ]);

function describe({ name, sizeBytes, doubts }: ExportReport, output: string): string {
  const wrote = `Wrote ${name} (${formatSize(sizeBytes)}) to ${output}.`;
  if (doubts.length === 0) return `${wrote} It holds every acknowledged write.`;
  const rows = doubts.map(({ offset, length, reason }) => [offset, length, `${reason}: ${MEANINGS[reason]}`]);
  return `${wrote}\n\n${table([['OFFSET', 'LENGTH', 'DOUBT'], ...rows])}`;
}

export function addRecoverCommands(program: Command): void {
  const parent = program
    .command('recover')
    .summary('get volumes out of data directories, without managers')
    .description(
      "Read volumes from chunk servers' data directories, with no managers. The directories are not changed.",
    );

  parent
    .command('list')
    .description('list the volumes and snapshots that the directories hold')
    .argument(...DIRS)
    .action(async (dirs: string[], _: object, command: Command) => {
      report(command, await (await import('../recover/main.js')).listRecoverable(dirs), volumeTable);
    });

  parent
    .command('export')
    .description('write a volume as a sparse raw image; exit with 8 if any range is in doubt')
    .argument('<name>', "the volume's name")
    .argument(...DIRS)
    .requiredOption('--output <file>', 'a file that does not exist yet', nonEmpty)
    .option('--snapshot', "the name is a snapshot's")
    .action(
      async (
        name: string,
        dirs: string[],
        { output, snapshot }: { output: string; snapshot?: boolean },
        command: Command,
      ) => {
        const result = await (await import('../recover/main.js')).exportVolume(dirs, name, output, snapshot);
        report(command, result, () => describe(result, output));
        if (result.doubts.length === 0) return;
        throw new AshlarError(
          'data-loss',
          `the image was written, but cannot be vouched for in ${plural(result.doubts.length, 'range')}`,
        );
      },
    );
}
