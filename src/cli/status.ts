import type { Command } from 'commander';
import type { ClusterStatus } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import { withAdmin } from './connect.js';
import { byName, plural, report, table } from './output.js';
import { serverTable } from './server.js';

/** `2 of 3 up (down: chunk-1)`. */
function tally<T>(all: T[], good: (item: T) => boolean, name: (item: T) => string): string {
  const down = all.filter((item) => !good(item)).map(name);
  return `${all.length - down.length} of ${all.length} up${down.length ? ` (down: ${down.join(', ')})` : ''}`;
}

const counted = ({ total, degraded, unavailable }: ClusterStatus['volumes']): string =>
  `${total} (${degraded} degraded, ${unavailable} unavailable)`;

function describe({
  clusterId,
  health,
  managers,
  servers,
  gateways,
  volumes,
  snapshots,
  resyncingChunks,
}: ClusterStatus): string {
  const summary = table([
    ['Cluster:', clusterId],
    ['Health:', health],
    ['Volumes:', counted(volumes)],
    ...(snapshots.total ? [['Snapshots:', counted(snapshots)]] : []),
    ...(resyncingChunks ? [['Resyncing:', plural(resyncingChunks, 'chunk')]] : []),
    [
      'Managers:',
      tally(
        managers,
        ({ inView }) => inView,
        ({ id }) => `manager-${id}`,
      ),
    ],
    [
      'Chunk servers:',
      tally(
        servers,
        ({ state }) => state === 'up',
        ({ name }) => name,
      ),
    ],
    [
      'Gateways:',
      tally(
        gateways,
        ({ alive }) => alive,
        ({ node }) => node,
      ),
    ],
  ]);
  return servers.length ? `${summary}\n\n${serverTable(servers)}` : summary;
}

export function addStatusCommand(program: Command): void {
  program
    .command('status')
    .description('show the health of the cluster')
    .action(async (_: object, command: Command) => {
      const status = await withAdmin(command, (admin) => admin.status());
      report(command, { ...status, servers: byName(status.servers) }, describe);
      if (status.majority) return;
      throw new AshlarError(
        'unavailable',
        'the managers have no majority, so this may be out of date and nothing can change: bring more of them back',
      );
    });
}
