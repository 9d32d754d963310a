import { mark } from '../../base/marks.js';
import {
  sealsNeeded,
  type Layout,
  type Prefix,
  type Rules,
  type SealReport,
  type ServerId,
  type Verdict,
} from './layout.js';

export interface Outcome {
  /** One for each writer. */
  verdicts: Verdict[];
  /** The reports of the servers that can apply the verdicts. */
  sound: Map<ServerId, SealReport>;
  /** The servers that reported that their copies cannot be trusted. */
  lost: ServerId[];
}

const NOTHING: Prefix = { held: 0, applied: 0, voids: [] };

/**
 * Reconciles a sealed epoch. The writes that take effect are the fewest that include all that may have been
 * acknowledged. Undefined if too few members vouch for the chunk to tell.
 */
export function reconcile(
  rules: Rules,
  layout: Pick<Layout, 'epoch' | 'members' | 'writers' | 'minReplicas'>,
  reports: ReadonlyMap<ServerId, SealReport>,
): Outcome | undefined {
  const trusted = [...reports].filter(([, report]) => report.state !== 'lost');
  const members = trusted.filter(([server]) => layout.members.includes(server));
  if (members.length < sealsNeeded(rules, layout)) return undefined;

  const verdicts = layout.writers.map((writer, slot): Verdict => {
    const of = (some: typeof trusted): Prefix[] => some.map(([, { prefixes }]) => prefixes[slot] ?? NOTHING);
    // Whatever one replica has applied was acknowledged, whatever the others' disks remember.
    const applied = Math.max(...of(trusted).map((prefix) => prefix.applied));
    const through =
      rules.protocol === 'mirror'
        ? heldByAll(of(trusted), applied)
        : Math.max(applied, heldBy(layout.minReplicas - (layout.members.length - members.length), of(members)));
    const voids = new Set(of(trusted).flatMap((prefix) => prefix.voids.filter((sequence) => sequence <= through)));
    return { writer, epoch: layout.epoch, through, voids: [...voids] };
  });
  const sound = new Map(
    trusted.filter(([, { prefixes }]) =>
      verdicts.every(({ through }, slot) => (prefixes[slot] ?? NOTHING).held >= through),
    ),
  );
  if (sound.size < trusted.length) mark('layout.left-behind');
  const lost = [...reports.keys()].filter((server) => reports.get(server)!.state === 'lost');
  return layout.members.some((member) => sound.has(member)) ? { verdicts, sound, lost } : undefined;
}

const heldByAll = (prefixes: Prefix[], atLeast: number): number =>
  Math.min(...prefixes.map(({ held }) => held).filter((held) => held >= atLeast));

/** The longest prefix that `count` of them hold. */
function heldBy(count: number, prefixes: Prefix[]): number {
  const longestFirst = prefixes.map(({ held }) => held).sort((a, b) => b - a);
  return longestFirst[Math.min(Math.max(count, 1), prefixes.length) - 1]!;
}
