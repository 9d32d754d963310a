import type { VolumeSettings } from '../../admin/api.js';
import { checkSettings } from '../../admin/spec.js';
import { AshlarError } from '../../base/errors.js';
import { isSnapshot, type Server } from '../../protocol/layout/records.js';
import { catchUp, type Desk } from './desk.js';

export async function setNode(desk: Desk, name: string, labels: Record<string, string>): Promise<void> {
  const { context } = desk;
  await catchUp(desk);
  const sorted = (of: Record<string, string> | undefined): string => JSON.stringify(of && Object.entries(of).sort());
  if (sorted(context.state.nodes.get(name)) !== sorted(labels)) await context.propose({ type: 'node', name, labels });
}

export async function drainServer(desk: Desk, server: string, draining: boolean): Promise<void> {
  const chosen = await findServers(desk, server);
  if (draining) checkRoomWithout(desk, chosen);
  for (const { id } of chosen) await desk.context.propose({ type: 'drain', server: id, draining });
}

export async function removeServer(desk: Desk, server: string): Promise<void> {
  const { context } = desk;
  const chosen = await findServers(desk, server);
  const chunks = (): number => chosen.reduce((sum, { id }) => sum + context.state.chunksOf(id).size, 0);
  if (chunks() === 0) for (const { id } of chosen) await context.propose({ type: 'remove', server: id, forGood: true });
  if (chunks() === 0) return;
  throw new AshlarError('in-use', `${server} still holds ${chunks()} replicas; drain it, and wait until it holds none`);
}

/** A failure domain holds at most one copy of anything, so what one has free beyond the answer is of no use. */
export async function capacity(desk: Desk, settings: VolumeSettings): Promise<number> {
  checkSettings(settings);
  await catchUp(desk);
  const placement = desk.placement();
  const free = new Map<string, number>();
  for (const { id, draining } of desk.context.state.servers.values()) {
    const domain = placement.domain(id, settings);
    if (domain !== undefined && !draining) free.set(domain, (free.get(domain) ?? 0) + desk.servers.freeBytes(id));
  }
  const largestFirst = [...free.values()].sort((a, b) => b - a);
  const bounds = Array.from({ length: settings.replicas }, (_, whole) => {
    const rest = largestFirst.slice(whole).reduce((sum, bytes) => sum + bytes, 0);
    return rest / (settings.replicas - whole);
  });
  return Math.floor(Math.min(...bounds));
}

async function findServers(desk: Desk, nameOrId: string): Promise<Server[]> {
  await catchUp(desk);
  const found = [...desk.context.state.servers.values()].filter(({ id, name }) => id === nameOrId || name === nameOrId);
  if (found.length === 0)
    throw new AshlarError('not-found', `there is no chunk server named ${JSON.stringify(nameOrId)}`);
  return found;
}

/** Refuses a drain that could never finish. */
function checkRoomWithout(desk: Desk, leaving: Server[]): void {
  const { state } = desk.context;
  const placement = desk.placement();
  const staying = [...state.servers.values()].filter((server) => !server.draining && !leaving.includes(server));
  const domains = new Map<string, number>();
  for (const volume of state.volumes.values()) {
    if (!domains.has(volume.failureDomain)) {
      const names = staying.flatMap(({ id }) => placement.domain(id, volume) ?? []);
      domains.set(volume.failureDomain, new Set(names).size);
    }
    const left = domains.get(volume.failureDomain)!;
    const affected = volume.layouts.some(({ members, away }) =>
      leaving.some(({ id }) => members.includes(id) || away.includes(id)),
    );
    if (left >= volume.replicas || !affected) continue;
    const reason = `the ${isSnapshot(volume) ? 'snapshot' : 'volume'} ${volume.name} needs ${volume.replicas} failure domains, and ${left} would be left`;
    throw new AshlarError('in-use', `cannot drain ${leaving[0]?.name}: ${reason}; add a server first`);
  }
}
