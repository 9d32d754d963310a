import type { Command } from 'commander';
import type { ClusterStatus } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { withCluster } from './connect.js';
import { byName, report, some, table } from './output.js';
import { serverTable } from './server.js';
import { type Progress, verdictOn, workOn } from './status/advice.js';
import { watchRepairs } from './status/progress.js';
import { paint, painted } from './terminal.js';
import { claimText, listVolumes, type ShownVolume } from './volume-text.js';

interface Findings extends ClusterStatus {
  /** Null without a majority. */
  repairs: Progress | null;
  impairedVolumes: Pick<ShownVolume, 'name' | 'claim' | 'health'>[];
}

/** `2 of 3 up (down: chunk-1)`. */
function tally(parts: [name: string, up: boolean][]): string {
  const down = parts.filter(([, up]) => !up).map(([name]) => name);
  return `${parts.length - down.length} of ${parts.length} up${down.length ? ` (down: ${some(down)})` : ''}`;
}

const counted = ({ total, degraded, unavailable }: ClusterStatus['volumes']): string =>
  `${total} (${degraded} degraded, ${unavailable} unavailable)`;

function describe(findings: Findings): string {
  const { clusterId, health, managers, servers, gateways, volumes, snapshots, repairs, impairedVolumes } = findings;
  const sum = (field: 'usedBytes' | 'capacityBytes'): string =>
    formatSize(servers.reduce((total, server) => total + server[field], 0));
  const named = (label: string, wanted: string): string[][] => {
    const names = impairedVolumes.filter((it) => it.health === wanted).map((it) => claimText(it) || it.name);
    return names.length > 0 ? [[label, some(names)]] : [];
  };
  const answer = [paint(...verdictOn(findings)), ...(repairs ? workOn(repairs) : [])].join('\n');
  const summary = table([
    ['Cluster:', clusterId],
    ['Health:', painted(health)],
    ['Volumes:', counted(volumes)],
    ...named('Unavailable:', 'unavailable'),
    ...named('Degraded:', 'degraded'),
    ...(snapshots.total ? [['Snapshots:', counted(snapshots)]] : []),
    ['Space:', `${sum('usedBytes')} of ${sum('capacityBytes')} used, counting every copy`],
    ['Managers:', tally(managers.map(({ id, inView }) => [`manager-${id}`, inView]))],
    ['Chunk servers:', tally(servers.map(({ name, state }) => [name, state === 'up']))],
    ['Gateways:', tally(gateways.map(({ node, alive }) => [node, alive]))],
  ]);
  return [answer, summary, ...(servers.length ? [serverTable(servers)] : [])].join('\n\n');
}

async function inspect(cluster: Cluster): Promise<Findings> {
  const { admin } = cluster;
  let status = await admin.status();
  let repairs: Progress | null = null;
  let volumes: ShownVolume[] = [];
  try {
    if (status.majority) repairs = await watchRepairs(admin);
    // That may have taken seconds.
    if (status.majority) status = await admin.status();
    if (status.majority && status.volumes.degraded + status.volumes.unavailable > 0)
      volumes = await listVolumes(cluster);
  } catch (error) {
    // The certificates of Ashlar's own pods allow the status, and not always more.
    if (!(error instanceof AshlarError && error.code === 'denied')) throw error;
  }
  const impairedVolumes = volumes.flatMap(({ name, claim, health }) =>
    health === 'healthy' ? [] : { name, claim, health },
  );
  return { ...status, servers: byName(status.servers), repairs, impairedVolumes };
}

export function addStatusCommand(program: Command): void {
  program
    .command('status')
    .description('say whether the data is safe, and if not, what is being done and how long it will take')
    .action(async (_: object, command: Command) => {
      const findings = await withCluster(command, inspect);
      report(command, findings, describe);
      if (findings.majority) return;
      throw new AshlarError(
        'unavailable',
        'the managers have no majority, so this may be out of date and nothing can change: bring more of them back',
      );
    });
}
