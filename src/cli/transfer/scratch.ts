import { randomBytes } from 'node:crypto';
import type { Admin, CreateOptions, VolumeInfo, VolumeSpec } from '../../admin/api.js';
import { AshlarError, messageOf } from '../../base/errors.js';
import type { Cluster, GatewaySocket } from '../cluster.js';
import { unlessAborted } from '../interrupt.js';
import { PROGRAM } from '../options.js';
import { note } from '../output.js';

export const isScratch = (name: string): boolean => /^(import|export)-[0-9a-f]{12}\.partial$/.test(name);

/** A scratch volume is taken from its gateway first: no one else would do that for one that a killed command left. */
export async function deleteVolume(admin: Admin, name: string): Promise<void> {
  if (isScratch(name)) await admin.unpublishVolume(name, '');
  await admin.deleteVolume(name);
}

/** The nodes with a live gateway, those that hold most of the volume first. */
async function nearestGateways({ admin }: Cluster, { placement }: VolumeInfo): Promise<string[]> {
  const held = (node: string): number => placement.reduce((sum, row) => sum + (row.node === node ? row.current : 0), 0);
  const alive = (await admin.status()).gateways.filter(({ alive }) => alive);
  return alive.map(({ node }) => node).sort((a, b) => held(b) - held(a));
}

/**
 * Runs `use` on a volume of its own, which is deleted afterwards. Images only ever move through such a one, so a copy
 * neither takes a volume from its pod nor leaves half of one under the user's name.
 */
export async function withScratchVolume<T>(
  cluster: Cluster,
  how: { purpose: 'import' | 'export'; spec: Omit<VolumeSpec, 'name'>; source?: CreateOptions; signal: AbortSignal },
  use: (volume: VolumeInfo, socket: string) => Promise<T>,
): Promise<T> {
  const { admin } = cluster;
  const { purpose, spec, source, signal } = how;
  const name = `${purpose}-${randomBytes(6).toString('hex')}.partial`;
  let gateway: GatewaySocket | undefined;
  try {
    const volume = await admin.createVolume({ ...spec, name }, source);
    gateway = await cluster.openGateway(await nearestGateways(cluster, volume));
    await admin.publishVolume(name, gateway.node, purpose === 'export');
    signal.throwIfAborted();
    return await unlessAborted(signal, use(volume, gateway.path));
  } finally {
    gateway?.close();
    await deleteVolume(admin, name).catch((error: Error) => {
      if (error instanceof AshlarError && error.code === 'not-found') return;
      note(`ashlar: run \`${PROGRAM} volume delete ${name}\` later, which failed now: ${messageOf(error)}`);
    });
  }
}
