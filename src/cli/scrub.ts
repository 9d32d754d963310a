import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Admin, ScrubProgress } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { VOLUME_OR_CLAIM, volumeMeant, withCluster } from './connect.js';
import { plural, report } from './output.js';
import { withProgress } from './terminal.js';

const POLL_MS = 250;

const describe = ({ checkedBytes, damagedBlocks, repairedBlocks }: ScrubProgress): string =>
  `Checked ${formatSize(checkedBytes)}: ${plural(damagedBlocks, 'damaged block')}, ${repairedBlocks} repaired.`;

const finish = (admin: Admin, token: string): Promise<ScrubProgress> =>
  withProgress(async (show) => {
    for (; ; await sleep(POLL_MS)) {
      const progress = await admin.scrubProgress(token);
      if (progress.done) return progress;
      show(describe(progress));
    }
  });

function judge({ damagedBlocks, repairedBlocks, silentServers }: ScrubProgress): void {
  if (damagedBlocks > repairedBlocks) {
    const left = plural(damagedBlocks - repairedBlocks, 'damaged block');
    throw new AshlarError(
      'data-loss',
      `no good copy was found for ${left}: bring back any server that is down, and scrub again`,
    );
  }
  if (silentServers.length > 0) {
    throw new AshlarError('unavailable', `the copies on ${silentServers.join(', ')} were not checked: no answer`);
  }
}

export function addScrubCommand(program: Command): void {
  program
    .command('scrub')
    .description('check every stored copy, and repair the damaged ones')
    .argument('[volume]', `only this one: ${VOLUME_OR_CLAIM}`)
    .option('--wait', 'wait for the result; exit with 8 if damage remains')
    .action(async (volume: string | undefined, { wait }: { wait?: boolean }, command: Command) => {
      await withCluster(command, async (cluster) => {
        const { admin } = cluster;
        const token = await admin.startScrub(volume === undefined ? '' : await volumeMeant(cluster, volume));
        if (!wait) return report(command, { started: true }, () => `Scrubbing ${volume ?? 'every volume'}.`);
        const progress = await finish(admin, token);
        report(command, progress, describe);
        judge(progress);
      });
    });
}
