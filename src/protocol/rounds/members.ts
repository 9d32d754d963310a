import { mark } from '../../base/marks.js';
import type { Layout, Rules, SealReport, ServerId } from '../layout/layout.js';
import type { Outcome } from '../layout/verdict.js';

export const runsRounds = ({ protocol, shared }: Pick<Rules, 'protocol' | 'shared'>): boolean =>
  protocol === 'quorum' && shared;

/**
 * The members and joiners that follow a sealed epoch.
 *
 * A silent member stays, since its tuples still count when it returns; it leaves only for a joiner that replaces it.
 * A joiner's copy is good for the members that it was made from, so it is not promoted as another of them leaves.
 */
export function nextRoles(
  replicas: number,
  old: Layout,
  { sound, lost }: Pick<Outcome, 'sound' | 'lost'>,
): Pick<Layout, 'members' | 'joiners'> {
  const stateOf = (server: ServerId): SealReport['state'] | undefined => sound.get(server)?.state;
  // One that misses the chunk's birth has no copy, so on its return it would not know to ask about it.
  const members = old.members.filter((server) => (old.epoch === 1 ? sound.has(server) : !lost.includes(server)));
  const joiners = old.joiners.filter(({ server }) => stateOf(server) === 'joining' || stateOf(server) === 'joined');
  const [joiner] = joiners;
  if (!joiner || stateOf(joiner.server) !== 'joined' || members.length < old.members.length)
    return { members, joiners };
  mark('rounds.promoted');
  const staying = members.length < replicas ? members : members.filter((server) => server !== joiner.replaces);
  return { members: [...staying, joiner.server], joiners: [] };
}
