import { z } from 'zod';

export const count = z.int().nonnegative();
export const serverId = z.string().min(1).max(64);
export type ServerId = string;

/** The most gateways that can have a shared volume at once. */
export const MAX_WRITERS = 16;

/** The volume's settings that the protocols obey. */
export const rules = z.object({
  protocol: z.enum(['mirror', 'quorum']),
  shared: z.boolean(),
  replicas: count,
  readQuorum: count,
});
export type Rules = z.infer<typeof rules>;

export const rulesOf = ({ protocol, shared, replicas, readQuorum }: Rules): Rules => ({
  protocol,
  shared,
  replicas,
  readQuorum,
});

/** The fate of one writer's writes in one epoch: those up to `through` took effect, except `voids`. No other did. */
const verdict = z.object({ writer: count, epoch: count, through: count, voids: z.array(count) });
export type Verdict = z.infer<typeof verdict>;

/**
 * Who holds a chunk and who may write it, for one epoch. Epoch 1 is a chunk's birth, and never serves I/O. Epoch 0
 * keeps the place of a chunk that has yet to be forked from another.
 */
export const layout = z.object({
  epoch: count,
  /** Of the volume's attachments, when this layout was decided. */
  generation: count,
  /** The attachments that may do I/O, each named by the generation in which it began. */
  writers: z.array(count).max(MAX_WRITERS),
  /** The node of each writer. */
  nodes: z.array(z.string()).max(MAX_WRITERS),
  /** Writes wait while there are fewer members. A `quorum` write needs this many acknowledgements. */
  minReplicas: count,
  /** Of the volume. It lies beside the data, for the offline export. */
  sizeBytes: count,
  /** The blocks that this epoch changes get stamps above it. */
  base: count,
  /** Held every acknowledged write when the epoch began. */
  members: z.array(serverId),
  /** Take every write while they copy what they lack. `replaces` is the member that a move will retire. */
  joiners: z.array(z.object({ server: serverId, replaces: serverId.optional() })),
  /** Hold an old copy, worth keeping until the chunk has all its members again. */
  away: z.array(serverId),
  /**
   * For each writer, of the last epoch in which it committed anything. Only its own later writes replace it, so it is
   * kept until the writer has seen it.
   */
  verdicts: z.array(verdict),
  /** At the birth of a fork: its members make it from their copies of that chunk, as they enter that epoch. */
  parent: z.object({ chunk: count, epoch: count }).optional(),
});
export type Layout = z.infer<typeof layout>;
export type Joiner = Layout['joiners'][number];

const placed = z.object({
  chunk: count,
  layout,
  volume: z.string(),
  /** For a snapshot, the id of the volume that it was taken of. */
  snapshotOf: count.optional(),
  chunkBytes: count,
  rules,
});

/** A layout, with what a chunk server must know of the volume, and the chunks that are forked as the epoch begins. */
export const assignment = placed.extend({ forks: z.array(placed).optional() });
export type Assignment = z.infer<typeof assignment>;

/** A replica holds one writer's writes up to `held`, and has applied those up to `applied`. */
const prefix = z.object({ held: count, applied: count, voids: z.array(count) });
export type Prefix = z.infer<typeof prefix>;

/** What a replica holds of an epoch, once it has durably stopped taking that epoch's requests. */
export const sealReport = z.object({
  chunk: count,
  epoch: count,
  /** `lost`: its copy cannot be trusted. `full`: a joiner without room. `joined`: a joiner that has caught up. */
  state: z.enum(['member', 'joining', 'joined', 'full', 'lost']),
  /** In the order of the layout's writers. */
  prefixes: z.array(prefix),
});
export type SealReport = z.infer<typeof sealReport>;

/** The servers that every write is sent to. */
export const writeSet = (of: Layout): ServerId[] => [...of.members, ...of.joiners.map(({ server }) => server)];

/** The servers that have a copy of any age. */
export const holders = (of: Layout): ServerId[] => [...writeSet(of), ...of.away];

/**
 * How many members must be sealed to end an epoch: enough to meet every set that can acknowledge a write. A member
 * that has been evicted is in no such set, so it counts as sealed.
 */
export function sealsNeeded(rules: Rules, layout: Pick<Layout, 'epoch' | 'members' | 'minReplicas'>): number {
  const { epoch, members, minReplicas } = layout;
  const { protocol, shared, replicas, readQuorum } = rules;
  if (protocol === 'mirror') return 1;
  // Rounds leave out those that miss a chunk's birth, and fewer than a majority could never be added to.
  if (shared && epoch === 1) return readQuorum;
  // Every member that is up is sealed anyway. Insisting on more than safety needs would only keep a dead one for ever.
  return Math.max(1, members.length - (shared ? replicas - readQuorum : minReplicas - 1));
}

export const commits = (by: readonly Verdict[], writer: number, epoch: number, sequence: number): boolean =>
  by.some((it) => it.writer === writer && it.epoch === epoch && sequence <= it.through && !it.voids.includes(sequence));
