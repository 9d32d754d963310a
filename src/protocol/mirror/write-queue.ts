import type { Range, StagedWrite, StoredChunk } from '../../store/api.js';
import { commits, type Verdict } from '../layout/layout.js';
import { overlaps } from './host-port.js';

export interface QueueEffects {
  stage(write: StagedWrite, data: Buffer | undefined): void;
  cancel(sequence: number): void;
  commit(sequence: number, stamp: number): void;
  discard(sequence: number): void;
}

const NONE: readonly number[] = [];

/** A replica's unsettled writes of one epoch: the consecutive ones after `applied`, up to `held`. */
export class WriteQueue {
  /** The highest commit point heard of. It is ahead of `applied` only while a range is frozen. */
  committed: number;
  /** Replaced, never changed, so that an acknowledgement can keep it. */
  voids: readonly number[];
  /** Commits that touch this range wait, and with them all later ones. */
  private frozen: Range | undefined;

  constructor(
    private readonly effects: QueueEffects,
    private readonly epoch: number,
    public held = 0,
    private readonly staged: StagedWrite[] = [],
  ) {
    this.committed = this.applied;
    this.voids = staged.filter(({ kind }) => kind === 'void').map(({ sequence }) => sequence);
  }

  /** The queue that a store has kept of an epoch. */
  static recover(
    effects: QueueEffects,
    epoch: number,
    stored: Pick<StoredChunk, 'staged' | 'last'> | undefined,
  ): WriteQueue {
    const held = stored?.last?.epoch === epoch ? stored.last.sequence : 0;
    return new WriteQueue(effects, epoch, held, [...(stored?.staged ?? [])]);
  }

  get applied(): number {
    return this.held - this.staged.length;
  }

  append(kind: StagedWrite['kind'], { offset, length }: Range, data: Buffer | undefined): void {
    const write = { epoch: this.epoch, sequence: ++this.held, kind, offset, length };
    this.staged.push(write);
    if (kind === 'void') this.voids = [...this.voids, write.sequence];
    this.effects.stage(write, data);
  }

  cancel(sequence: number): void {
    const index = sequence - this.applied - 1;
    const write = this.staged[index];
    if (!write || write.kind === 'void') return;
    this.staged[index] = { ...write, kind: 'void' };
    this.voids = [...this.voids, sequence];
    this.effects.cancel(sequence);
  }

  /** Applies the writes up to the commit point, as far as the frozen range allows. */
  commit(committed: number): void {
    if (committed > this.committed) this.committed = committed;
    this.apply(this.committed, this.frozen);
  }

  freeze(range: Range): void {
    this.frozen = range;
  }

  /** Runs `action` on the content as of the write `committed`, then lets later commits through. */
  thaw(committed = 0, action?: () => void): void {
    this.apply(committed, undefined);
    action?.();
    this.frozen = undefined;
    this.commit(committed);
  }

  /** What a verdict commits may be missing on replicas that left, so it counts as a change of the next epoch. */
  settle(verdict: Verdict | undefined): void {
    for (const { sequence, kind } of this.staged.splice(0)) {
      if (kind !== 'void' && commits(verdict, this.epoch, sequence)) this.effects.commit(sequence, this.epoch + 1);
      else this.effects.discard(sequence);
    }
  }

  /** The ranges that would be in doubt if the queue were discarded. */
  unsettled(): Range[] {
    return this.staged.filter(({ kind }) => kind !== 'void');
  }

  private apply(through: number, frozen: Range | undefined): void {
    for (let write = this.staged[0]; write && write.sequence <= through; write = this.staged[0]) {
      const { sequence } = write;
      if (frozen && overlaps(frozen, write)) return;
      this.staged.shift();
      if (write.kind === 'void') {
        this.voids = this.voids.length > 1 ? this.voids.filter((other) => other !== sequence) : NONE;
        this.effects.discard(sequence);
      } else {
        this.effects.commit(sequence, this.epoch);
      }
    }
  }
}
