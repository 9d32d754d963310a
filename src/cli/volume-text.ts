// How volumes are shown, as text and as JSON.
import type { ServerInfo, VolumeInfo } from '../admin/api.js';
import { formatSize } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { byName, table } from './output.js';
import { painted } from './terminal.js';
import { isScratch } from './transfer/scratch.js';

export interface ShownVolume extends VolumeInfo {
  /** The nodes of `publications`, joined by commas. */
  publishedTo: string;
  nbdUri?: string;
  placement: (VolumeInfo['placement'][number] & { state?: ServerInfo['state'] })[];
}

/** On Kubernetes the claim is the one that is bound now, which need not be the one that the volume was made for. */
export async function shown({ local, claims }: Cluster, volumes: VolumeInfo[]): Promise<ShownVolume[]> {
  const socket = local?.processes.find(({ nbdSocket }) => nbdSocket)?.nbdSocket;
  const bindings = await claims?.all();
  return volumes.map((volume) => ({
    ...volume,
    claim: bindings ? (bindings.get(volume.name)?.claim ?? null) : volume.claim,
    publishedTo: volume.publications.map(({ node }) => node).join(','),
    ...(socket && { nbdUri: `nbd+unix:///${volume.name}?socket=${socket}` }),
  }));
}

export const listVolumes = async (cluster: Cluster): Promise<ShownVolume[]> =>
  shown(cluster, byName(await cluster.admin.listVolumes()));

export const claimText = ({ claim }: Pick<VolumeInfo, 'claim'>): string =>
  claim ? `${claim.namespace}/${claim.name}` : '';

export function volumeTable(volumes: VolumeInfo[]): string {
  const claimed = volumes.some(({ claim }) => claim);
  return table([
    ['NAME', 'SIZE', 'ALLOCATED', 'PROTOCOL', 'REPLICAS', 'HEALTH', 'ATTACHED', ...(claimed ? ['CLAIM'] : [])],
    ...volumes.map((volume) => [
      volume.name,
      formatSize(volume.sizeBytes),
      formatSize(volume.allocatedBytes),
      volume.protocol,
      volume.replicas,
      painted(volume.health),
      volume.attachedTo,
      ...(claimed ? [claimText(volume)] : []),
    ]),
  ]);
}

export function describeVolume(volume: ShownVolume): string {
  const facts = table([
    ['Name:', volume.name],
    ...(volume.claim ? [['Claim:', claimText(volume)]] : []),
    ['Health:', painted(volume.health)],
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
    ...(volume.fromVolume && !isScratch(volume.fromVolume) ? [['Cloned from:', volume.fromVolume]] : []),
    [
      'Published to:',
      volume.publications.map(({ node, readOnly }) => (readOnly ? `${node} (read-only)` : node)).join(', '),
    ],
    ['Attached to:', volume.attachedTo],
    ...(volume.nbdUri ? [['NBD URI:', volume.nbdUri]] : []),
  ]);
  const placement = table([
    ['SERVER', 'NODE', 'CURRENT', 'RESYNCING', 'STALE', 'STATE'],
    ...volume.placement.map((row) => [
      row.server,
      row.node,
      row.current,
      row.resyncing,
      row.stale,
      painted(row.state ?? ''),
    ]),
  ]);
  return `${facts}\n\nChunks by server:\n${placement}`;
}
