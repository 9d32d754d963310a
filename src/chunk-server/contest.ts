import type { Clock } from '../base/clock.js';
import { type ChunkId, MiB, volumeOf } from '../base/geometry.js';
import { Rivals } from '../base/rivals.js';
import type { MessageOf } from '../protocol/wire.js';
import type { ChunkStore } from '../store/api.js';

/**
 * A request that finds so much unsynced data has a long wait. Small writes seldom add up to it, nor do large ones
 * where the network is the limit. That is as it should be: both need their depth, to cover a slow sync or the hops.
 */
const LONG_BACKLOG_BYTES = 2 * MiB;

/** Tells a volume's gateway when another volume waits for this server's disk, so that it sends less at a time. */
export class Contest {
  private readonly waiting: Rivals<number>;

  constructor(
    private readonly store: Pick<ChunkStore, 'backlogBytes'>,
    clock: Pick<Clock, 'now'>,
  ) {
    this.waiting = new Rivals(clock);
  }

  /** A host has asked to read or write. */
  requested(chunk: ChunkId): void {
    if (this.store.backlogBytes >= LONG_BACKLOG_BYTES) this.waiting.requested(volumeOf(chunk));
  }

  readonly marked = (reply: MessageOf<'ack' | 'exchanged'>): typeof reply =>
    this.waiting.isContested(volumeOf(reply.chunk)) ? { ...reply, contested: true } : reply;
}
