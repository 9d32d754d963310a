import type { Layout, SealReport, ServerId, Verdict } from './layout.js';

export interface Outcome {
  verdict: Verdict;
  /** The reports of the servers that can apply the verdict. */
  sound: Map<ServerId, SealReport>;
}

/**
 * Reconciles a sealed epoch: a write takes effect if and only if every reporting replica holds it. An acknowledged
 * write is held by all, so it does. Undefined if no member vouches for the chunk.
 */
export function reconcile(
  layout: Pick<Layout, 'epoch' | 'members'>,
  reports: ReadonlyMap<ServerId, SealReport>,
): Outcome | undefined {
  const trusted = [...reports].filter(([, report]) => report.state !== 'lost');
  // Whatever one replica has applied, all had acknowledged. One that holds less has a disk that forgets.
  const applied = Math.max(0, ...trusted.map(([, report]) => report.applied));
  const sound = new Map(trusted.filter(([, report]) => report.held >= applied));
  if (!layout.members.some((member) => sound.has(member))) return undefined;
  const through = Math.min(...[...sound.values()].map(({ held }) => held));
  const voids = new Set([...sound.values()].flatMap((report) => report.voids));
  return { verdict: { epoch: layout.epoch, through, voids: [...voids].filter((void_) => void_ <= through) }, sound };
}
