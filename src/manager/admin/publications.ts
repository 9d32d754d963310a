import { sleep } from '../../base/clock.js';
import { AshlarError } from '../../base/errors.js';
import { hasSeat } from '../../protocol/layout/attachments.js';
import { MAX_WRITERS } from '../../protocol/layout/layout.js';
import type { Volume } from '../../protocol/layout/records.js';
import { BEAT_MS } from '../../protocol/layout/timing.js';
import { find, lookUp, raced, type Desk } from './desk.js';

const inUse = (name: string, nodes: string[]): AshlarError =>
  new AshlarError('in-use', `the volume ${name} is in use on ${nodes.join(', ')}; detach or close it there first`);

/** A volume that no node but `except` has. The news that a client has just closed it gets a moment to arrive. */
export async function unused(desk: Desk, name: string, except?: string): Promise<Volume> {
  const users = (): string[] => {
    const volume = lookUp(desk, name);
    const nodes = [...volume.publications.map(({ node }) => node), ...desk.gateways.usersOf(volume)];
    return [...new Set(nodes)].filter((node) => node !== except);
  };
  if (users().length > 0) await sleep(desk.context.clock, 2 * BEAT_MS);
  if (users().length > 0) throw inUse(name, users());
  return lookUp(desk, name);
}

export async function publishVolume(desk: Desk, name: string, node: string, readOnly: boolean): Promise<void> {
  const { context, gateways } = desk;
  const { id, publications } = await find(desk, name);
  if (!context.state.nodes.has(node) && !gateways.list().some((gateway) => gateway.node === node))
    throw new AshlarError('not-found', `there is no node named ${JSON.stringify(node)} with a gateway`);
  if (publications.length === 0) await unused(desk, name, node);
  await context.propose({ type: 'publish', volume: id, node, readOnly });
  const volume = lookUp(desk, name);
  const publication = volume.publications.find((it) => it.node === node);
  if (publication?.readOnly === readOnly) return;
  if (publication) {
    const mode = publication.readOnly ? 'read-only' : 'for writing';
    throw new AshlarError('exists', `the volume ${name} is already published to ${node} ${mode}; detach it first`);
  }
  if (hasSeat(volume, readOnly)) throw raced(`${name} was being published`);
  if (volume.publications.length >= MAX_WRITERS)
    throw new AshlarError('no-space', `at most ${MAX_WRITERS} nodes can have the volume ${name} at once`);
  throw inUse(
    name,
    volume.publications.map((it) => it.node),
  );
}

export async function unpublishVolume(desk: Desk, name: string, node: string): Promise<void> {
  await desk.context.propose({ type: 'unpublish', volume: (await find(desk, name)).id, node });
}
