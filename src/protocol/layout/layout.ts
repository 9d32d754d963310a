import { z } from 'zod';

export const count = z.int().nonnegative();
export const serverId = z.string().min(1).max(64);
export type ServerId = string;

/** The fate of one epoch's writes: those numbered up to `through` took effect, except `voids`. No other did. */
const verdict = z.object({ epoch: count, through: count, voids: z.array(count) });
export type Verdict = z.infer<typeof verdict>;

/** Who holds a chunk and who may write it, for one epoch. Epoch 1 is a chunk's birth, and never serves I/O. */
export const layout = z.object({
  epoch: count,
  /** The attachment that may do I/O; 0 for none. */
  generation: count,
  /** Of the volume. It lies beside the data, for the offline export. */
  sizeBytes: count,
  /** Hold every acknowledged write. */
  members: z.array(serverId),
  /** Take every write while they copy what they lack. `replaces` is the member that a move will retire. */
  joiners: z.array(z.object({ server: serverId, replaces: serverId.optional() })),
  /** Hold an old copy, worth keeping until the chunk has all its members again. */
  away: z.array(serverId),
  /**
   * Of the last epoch that committed anything. Only the host's own later writes replace it, so it is kept until the
   * host has seen it.
   */
  verdict: verdict.optional(),
});
export type Layout = z.infer<typeof layout>;
export type Joiner = Layout['joiners'][number];

/** A layout, with what a chunk server must know of the volume. */
export const assignment = z.object({ chunk: count, layout, volume: z.string(), chunkBytes: count });
export type Assignment = z.infer<typeof assignment>;

/** What a replica holds of an epoch, once it has durably stopped taking that epoch's requests. */
export const sealReport = z.object({
  chunk: count,
  epoch: count,
  /** `lost`: its copy cannot be trusted. `full`: a joiner without room. `joined`: a joiner that has caught up. */
  state: z.enum(['member', 'joining', 'joined', 'full', 'lost']),
  /** It holds every write up to this one. */
  held: count,
  /** It has applied every write up to this one. */
  applied: count,
  voids: z.array(count),
});
export type SealReport = z.infer<typeof sealReport>;

/** The servers that must hold a write before it is acknowledged. */
export const writeSet = (of: Layout): ServerId[] => [...of.members, ...of.joiners.map(({ server }) => server)];

/** The servers that have a copy of any age. */
export const holders = (of: Layout): ServerId[] => [...writeSet(of), ...of.away];

export const commits = (by: Verdict | undefined, epoch: number, sequence: number): boolean =>
  by?.epoch === epoch && sequence <= by.through && !by.voids.includes(sequence);
