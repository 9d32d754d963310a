import type { Standing } from './history.js';

/**
 * Whether managers with these standings may form a view, in a cluster of `count`.
 *
 * A blank manager may have lost a disk, and with it commands and promises, so it does not count toward the majority.
 * The exception is one that still holds its pledge to the roster that founded the cluster: it has forgotten nothing,
 * and was only cut off before it installed the first view.
 */
export function mayFormView(standings: Standing[], count: number): boolean {
  const cluster = standings.find((standing) => standing.cluster !== null)?.cluster;
  if (!cluster) return standings.length === count;
  if (standings.some((standing) => standing.cluster !== null && standing.cluster !== cluster)) return false;
  const voters = standings.filter((standing) => standing.cluster === cluster || standing.pledges.includes(cluster));
  return voters.length > count / 2;
}

/**
 * The index of the standing that a view starts from. Nothing is delivered in a view before all its members have logged
 * it, so any member of the newest installed view holds everything ever decided.
 */
export function newest(standings: Standing[]): number {
  let best = 0;
  standings.forEach(({ installed, applied }, index) => {
    const lead = installed - standings[best]!.installed || applied - standings[best]!.applied;
    if (lead > 0) best = index;
  });
  return best;
}
