import { sleep } from '../../base/clock.js';
import { AshlarError } from '../../base/errors.js';
import type { ServerId } from '../../protocol/layout/layout.js';
import type { Placement } from '../../protocol/layout/placement.js';
import type { Volume } from '../../protocol/layout/records.js';
import type { Context } from '../context.js';
import type { Gateways } from '../gateways.js';
import type { Servers } from '../servers.js';
import type { Surveys } from '../surveys.js';

/** How long a call waits for a snapshot or clone to form, and how often it looks. */
const FORMING_MS = 5000;
const LOOK_MS = 10;

/** What the admin calls work with. */
export interface Desk {
  context: Context;
  servers: Servers;
  gateways: Gateways;
  surveys: Surveys;
  placement(chosen?: Map<ServerId, number>): Placement;
  chunkBytes: number;
}

export const raced = (what: string): AshlarError =>
  new AshlarError('unavailable', `the cluster changed while ${what}; try again`);

/** Passes through the log, so that the state shows every call that finished before, at any manager. */
export async function catchUp({ context }: Desk): Promise<void> {
  if (!context.view())
    throw new AshlarError(
      'unavailable',
      'the managers have no majority, so nothing can change; start the missing ones',
    );
  await context.propose({ type: 'barrier' });
}

export function lookUp({ context: { state } }: Desk, name: string, kind: 'volume' | 'snapshot' = 'volume'): Volume {
  const volume = kind === 'volume' ? state.named(name) : state.snapshotNamed(name);
  if (!volume) throw new AshlarError('not-found', `there is no ${kind} named ${JSON.stringify(name)}`);
  return volume;
}

export async function find(desk: Desk, name: string, kind?: 'volume' | 'snapshot'): Promise<Volume> {
  await catchUp(desk);
  return lookUp(desk, name, kind);
}

/** Resolves with whether `done` came to hold in time. */
export async function awaitForming({ context: { clock } }: Desk, done: () => boolean): Promise<boolean> {
  for (const end = clock.now() + FORMING_MS; !done() && clock.now() < end;) await sleep(clock, LOOK_MS);
  return done();
}

/** A snapshot or clone can be copied, or called done, only once its replicas have confirmed it. */
export async function awaitFormed(desk: Desk, { id, name, origin }: Volume): Promise<void> {
  if (await awaitForming(desk, () => !desk.context.state.volumes.get(id)?.forming)) return;
  throw new AshlarError('unavailable', `${name} is waiting for the replicas of ${origin?.name}; bring them back`);
}

/** A volume or snapshot can be resized or deleted only once no copy of it is forming. */
export async function awaitCopies(desk: Desk, { id, name }: Volume): Promise<void> {
  const { forming } = desk.context.state;
  if (await awaitForming(desk, () => !forming.has(id))) return;
  const [copy] = forming.get(id)!;
  throw new AshlarError('in-use', `${copy!.name} is still being made from ${name}; wait for it, or delete it`);
}
