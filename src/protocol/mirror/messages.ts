import { z } from 'zod';
import { type ChunkId, LEAST_KEPT_BYTES } from '../../base/geometry.js';
import { count } from '../layout/layout.js';

/**
 * A host numbers its writes to a chunk from 1 in each epoch. Every request carries `committed`: the writes up to that
 * one are settled, and the host may have acknowledged them.
 */
export interface Request {
  chunk: ChunkId;
  epoch: number;
  generation: number;
  committed: number;
}

/** Without data it zeroes the range. */
export interface Prewrite extends Request {
  type: 'prewrite';
  sequence: number;
  /** Orders it against other hosts' writes; 0 on a volume that is not shared. */
  timestamp: number;
  /** How many more replicas of the ring it must reach. */
  hops: number;
  /** It comes from a replica, not from its host. */
  forwarded: boolean;
  offset: number;
  length: number;
  data: Buffer | undefined;
}

/**
 * The data of a small write that goes no further is only lent to its receiver, for as long as it is being delivered. It
 * may lie where the connection's next bytes will.
 */
export const isLent = (hops: number, bytes: number): boolean => hops === 0 && bytes < LEAST_KEPT_BYTES;

export const kept = (write: Prewrite): Prewrite =>
  write.data && isLent(write.hops, write.length) ? { ...write, data: Buffer.from(write.data) } : write;

export interface Commit extends Request {
  type: 'commit';
}

export interface Read extends Request {
  type: 'read';
  request: number;
  offset: number;
  length: number;
}

/** The replica durably holds the writes up to `held`; those in `voids` are aborted. */
export interface Ack {
  type: 'ack';
  chunk: ChunkId;
  epoch: number;
  held: number;
  voids: readonly number[];
  /** Another volume waits for the server's disk. It is advice, on which no write's fate depends. */
  contested?: true;
}

/** Unless it is `leased`, the host must confirm the epoch with the other members before it believes the data. */
export interface Data {
  type: 'data';
  chunk: ChunkId;
  epoch: number;
  request: number;
  leased: boolean;
  data: Buffer;
}

const about = { chunk: count, epoch: count };
const request = { ...about, generation: count, committed: count };
const range = { offset: count, length: count };

/** The messages that are rare enough to travel as JSON. */
export const rareMessage = z.discriminatedUnion('type', [
  /** Asks for an `ack`, and for a `gap` if the replica has not received all writes up to `sent`. */
  z.object({ type: z.literal('probe'), ...request, request: count, sent: count }),
  z.object({ type: z.literal('gap'), ...about, request: count, received: count }),
  /** The replica has no room for the write or, if `beat` is not 0, has taken a conflicting one with that timestamp. */
  z.object({ type: z.literal('declined'), ...about, sequence: count, beat: count }),
  /** On a shared volume, a prewrite is sent only once every replica has answered this notice of it. */
  z.object({ type: z.literal('intend'), ...request, sequence: count, timestamp: count, ...range }),
  z.object({ type: z.literal('intended'), ...about, sequence: count }),
  z.object({ type: z.literal('abort'), ...request, sequence: count }),
  z.object({ type: z.literal('map'), ...request, request: count, ...range }),
  z.object({
    type: z.literal('mapped'),
    ...about,
    request: count,
    leased: z.boolean(),
    ranges: z.array(z.object(range)),
  }),
  z.object({ type: z.literal('confirm'), ...request, request: count }),
  z.object({ type: z.literal('confirmed'), ...about, request: count }),
  /** `request` is 0 for a write. `unknown`: a block is damaged here. */
  z.object({ type: z.literal('refused'), ...about, request: count, reason: z.enum(['epoch', 'busy', 'unknown']) }),
  /** From one replica to another: the blocks of a range whose stamp is above `since`, as of each writer's `committed` or later. */
  z.object({
    type: z.literal('pull'),
    ...about,
    committed: z.array(count),
    request: count,
    ...range,
    since: z.int().min(-1),
  }),
]);

/** `busy` says that the source is serving a host. */
export const pulled = z.object({
  type: z.literal('pulled'),
  ...about,
  request: count,
  next: count,
  busy: z.boolean(),
  runs: z.array(z.object({ ...range, stamp: count, kind: z.enum(['data', 'zero', 'unknown']) })),
});
type Described = z.infer<typeof pulled>;
export type Pulled = Omit<Described, 'runs'> & { runs: (Described['runs'][number] & { data?: Buffer })[] };

export type MirrorMessage = Prewrite | Commit | Read | Ack | Data | Pulled | z.infer<typeof rareMessage>;
export type Mirror<T extends MirrorMessage['type']> = Extract<MirrorMessage, { type: T }>;
export type ToReplica = Mirror<
  'prewrite' | 'commit' | 'probe' | 'intend' | 'abort' | 'read' | 'map' | 'confirm' | 'pull'
>;
export type ToHost = Mirror<'ack' | 'gap' | 'intended' | 'declined' | 'data' | 'mapped' | 'confirmed' | 'refused'>;
