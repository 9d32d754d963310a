import { z } from 'zod';
import type { ChunkId } from '../../base/geometry.js';
import { count } from '../layout/layout.js';
import type { Tuple } from './tuple.js';

/** The most blocks in one message, which keeps it under the frame limit. */
export const MAX_ENTRIES = 512;
/** The generation of requests that come from another replica. */
export const PEER = 0;

/** What a request says of one block. Blocks are numbered within their chunk. */
export interface Ask {
  block: number;
  /** To be merged. Without one the replica only answers. */
  tuple: Tuple | undefined;
  /** The bytes of the tuple's value. */
  data: Buffer | undefined;
  /** Asks for the bytes of the replica's value, unless that is the one sent. */
  wantsData: boolean;
  /** `needed`: refuse unless new bytes for this block would fit. `forced`: take them even from the disk's reserve. */
  room: 'usual' | 'needed' | 'forced';
  /** How often the operation has been put off. */
  waits: number;
}

/**
 * Only `held` and `wait` count toward a quorum, and carry the tuple that the replica durably holds after the merge.
 * `wait`: another operation has been put off more often. `lacks`: the tuple would win, and came without its bytes.
 * `unknown`: the replica's tuple, or the bytes that were asked for, are damaged.
 */
export const STATUSES = ['held', 'wait', 'lacks', 'full', 'unknown'] as const;

export interface Answer {
  block: number;
  status: (typeof STATUSES)[number];
  tuple: Tuple | undefined;
  data: Buffer | undefined;
}

export interface Exchange {
  type: 'exchange';
  chunk: ChunkId;
  epoch: number;
  generation: number;
  request: number;
  asks: Ask[];
}

export interface Exchanged {
  type: 'exchanged';
  chunk: ChunkId;
  epoch: number;
  request: number;
  answers: Answer[];
  /** As in an `Ack`. */
  contested?: true;
}

const about = { chunk: count, epoch: count, request: count };
const range = { offset: count, length: count };

export const rareRoundsMessage = z.discriminatedUnion('type', [
  /** Asks which parts of a range the replica may have tuples for. To it, the rest was never written. */
  z.object({ type: z.literal('survey'), ...about, generation: count, ...range }),
  z.object({ type: z.literal('surveyed'), ...about, ranges: z.array(z.object(range)) }),
]);

export type RoundsMessage = Exchange | Exchanged | z.infer<typeof rareRoundsMessage>;
export type Rounds<T extends RoundsMessage['type']> = Extract<RoundsMessage, { type: T }>;

export const askFor = (block: number, tuple?: Tuple, data?: Buffer, wantsData = false): Ask => ({
  block,
  tuple,
  data,
  wantsData,
  room: 'usual',
  waits: 0,
});
