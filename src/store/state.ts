import { assert } from '../base/errors.js';
import type { ChunkId } from '../base/geometry.js';
import { Chunk, type Pending } from './chunk.js';
import type { Chunks } from './chunks.js';
import type { Content } from './content.js';
import { type Placement, placementsIn } from './placement.js';
import type { Change } from './records.js';
import type { Slots } from './slots.js';

/** The chunks as every change so far has left them. New changes and replayed ones take the same path. */
export class State {
  /** The space set aside for the commits of staged writes. */
  reservedBytes = 0;
  /** The memory that staged writes hold. */
  stagedBytes = 0;

  constructor(
    readonly chunks: Chunks,
    private readonly content: Content,
    private readonly slots: Slots,
  ) {
    for (const chunk of chunks.loaded()) {
      for (const pending of chunk.pending) {
        this.reserve(chunk, pending);
        slots.recall(() => this.retainSlots(pending.change));
      }
    }
  }

  /** A change to something missing is ignored: that happens only in salvage, since new changes are checked first. */
  apply(change: Change): void {
    const chunk = this.chunks.get(change.chunk);
    if (change.type === 'note') return this.setNote(chunk ?? this.create(change.chunk), change);
    if (change.type === 'clone') return this.clone(change, chunk);
    if (!chunk) return;
    switch (change.type) {
      case 'drop':
        return this.drop(chunk);
      case 'stage': {
        const pending = { change, reservedBytes: 0, saved: false };
        this.reserve(chunk, pending);
        this.retainSlots(change);
        this.content.touch(chunk);
        return chunk.enqueue(pending);
      }
      case 'cancel':
      case 'commit':
      case 'discard':
        return this.settle(chunk, change);
      case 'install':
        this.retainSlots(change);
        return this.write(chunk, change, change.stamp);
      default:
        assert(false, `the journal holds no ${change.type} record`);
    }
  }

  private create(id: ChunkId): Chunk {
    const chunk = new Chunk(id);
    chunk.unsaved = 'all';
    this.chunks.add(chunk);
    return chunk;
  }

  private setNote(chunk: Chunk, { body }: Change): void {
    chunk.note = body.toString();
    this.content.touch(chunk);
  }

  private clone(change: Change, replaced: Chunk | undefined): void {
    const source = this.chunks.get(change.source);
    if (replaced) this.drop(replaced);
    if (!source) return;
    const chunk = this.create(change.chunk);
    this.setNote(chunk, change);
    this.content.share(source, chunk);
  }

  private drop(chunk: Chunk): void {
    for (const pending of chunk.pending) this.unreserve(pending, true);
    this.content.abandon(chunk);
    this.chunks.delete(chunk);
  }

  private settle(chunk: Chunk, verdict: Change): void {
    const index = chunk.find(verdict.sequence);
    const pending = chunk.pending[index];
    if (!pending) return;
    const unsaved = this.content.touch(chunk);
    if (pending.saved) unsaved?.verdicts.push(verdict);
    this.unreserve(pending, verdict.type !== 'commit');
    if (verdict.type === 'cancel') return chunk.makeVoid(index);
    chunk.dequeue(index);
    if (verdict.type === 'commit') this.write(chunk, pending.change, verdict.stamp);
  }

  private write(chunk: Chunk, change: Change, stamp: number): void {
    const { kind, offset, length, body } = change;
    if (kind === 'zero') this.content.zero(chunk, offset, length, stamp);
    else if (kind === 'data') this.content.write(chunk, offset, length, body, stamp);
    else if (kind === 'unknown') this.content.write(chunk, offset, length, undefined, stamp);
    let index = offset / this.content.extentBytes;
    for (const placement of this.placements(change)) this.content.place(chunk, index++, placement, stamp);
  }

  private reserve(chunk: Chunk, pending: Pending): void {
    const { kind, offset, length, body } = pending.change;
    if (kind === 'data') pending.reservedBytes = this.content.cost(chunk, offset, length);
    this.reservedBytes += pending.reservedBytes;
    this.stagedBytes += body.length;
  }

  private unreserve({ change, reservedBytes }: Pending, releaseSlots: boolean): void {
    this.reservedBytes -= reservedBytes;
    this.stagedBytes -= change.body.length;
    if (releaseSlots) for (const { slot } of this.placements(change)) this.slots.release(slot);
  }

  private retainSlots(change: Change): void {
    for (const { slot } of this.placements(change)) this.slots.retain(slot, this.content.blocksPerExtent);
  }

  private placements({ kind, body }: Change): Iterable<Placement> {
    return kind === 'placed' ? placementsIn(body, this.content.blocksPerExtent) : [];
  }
}
