import { sharesBlock } from '../../base/geometry.js';
import type { Range, StagedWrite, StoredChunk } from '../../store/api.js';
import { commits, MAX_WRITERS, type Prefix, type Verdict } from '../layout/layout.js';
import type { Note } from './note.js';

/** A store knows a staged write by one number, which holds the write's sequence and its writer's slot. */
export interface QueueEffects {
  stage(write: StagedWrite, data: Buffer | undefined): void;
  cancel(sequence: number): void;
  commit(sequence: number, stamp: number): void;
  discard(sequence: number): void;
}

export type Stored = Pick<StoredChunk, 'staged' | 'last'>;
type Epoch = Pick<Note, 'epoch' | 'writers' | 'base' | 'rules' | 'held'>;

/** One writer's writes. The unsettled ones are those after `applied`, up to `held`. */
export interface Lane {
  readonly slot: number;
  held: number;
  applied: number;
  /** The highest commit point heard of. */
  committed: number;
  /** Replaced, never changed, so that an acknowledgement can keep it. */
  voids: readonly number[];
  /** By sequence: the writes that it has announced, and that are not here yet. */
  readonly intents: Map<number, Pending>;
}

interface Pending extends Range {
  /** What waits for the write to leave the queue. */
  waiting: (() => void)[] | undefined;
}

interface Entry extends Pending {
  readonly lane: Lane;
  readonly sequence: number;
  void: boolean;
}

const NONE: readonly number[] = [];
const keyOf = ({ lane, sequence }: Pick<Entry, 'lane' | 'sequence'>): number => sequence * MAX_WRITERS + lane.slot;

/** A replica's unsettled writes of one epoch. They are applied in the order in which they were taken. */
export class WriteQueue {
  readonly lanes: Lane[];
  private readonly entries: Entry[] = [];
  /** Commits that touch this range wait, and with them all later ones. */
  private frozen: Range | undefined;

  /** `emptying` is called before the last trace of how far a lane has come leaves the store. */
  constructor(
    private readonly effects: QueueEffects,
    private readonly of: Epoch,
    stored?: Stored,
    private readonly emptying?: () => void,
  ) {
    this.lanes = of.writers.map((_, slot) => ({
      slot,
      held: of.held[slot] ?? 0,
      applied: 0,
      committed: 0,
      voids: NONE,
      intents: new Map(),
    }));
    if (stored) this.recover(stored);
  }

  get length(): number {
    return this.entries.length;
  }

  /**
   * Changes as writes are applied, and as more come from the host that the queue waits for: on a slow link its commits
   * are behind them.
   */
  get progress(): number {
    return this.applied + (this.entries[0]?.lane.held ?? 0);
  }

  prefixes(): Prefix[] {
    return this.lanes.map(({ held, applied, voids }) => ({ held, applied, voids: [...voids] }));
  }

  append(lane: Lane, kind: StagedWrite['kind'], { offset, length }: Range, data: Buffer | undefined): void {
    const entry = this.push(lane, ++lane.held, kind, offset, length);
    this.effects.stage({ epoch: this.of.epoch, sequence: keyOf(entry), kind, offset, length }, data);
    if (lane.held <= lane.committed) this.apply();
  }

  intend(lane: Lane, sequence: number, { offset, length }: Range): void {
    if (sequence > lane.held && !lane.intents.has(sequence))
      lane.intents.set(sequence, { offset, length, waiting: undefined });
  }

  cancel(lane: Lane, sequence: number): void {
    const entry = this.entries.find((it) => it.lane === lane && it.sequence === sequence);
    if (!entry || entry.void) return;
    entry.void = true;
    lane.voids = [...lane.voids, sequence];
    this.effects.cancel(keyOf(entry));
  }

  commit(lane: Lane, committed: number): void {
    if (committed <= lane.committed) return;
    lane.committed = committed;
    this.apply();
  }

  /** Runs `action` once the range has had each write that is held or announced now and that `matters`, or that write is aborted. */
  afterWrites(range: Range, matters: (lane: Lane, sequence: number) => boolean, action: () => void): void {
    const last = this.entries.findLast((it) => !it.void && sharesBlock(it, range) && matters(it.lane, it.sequence));
    const awaited: Pending[] = last ? [last] : [];
    for (const lane of this.lanes) {
      for (const [sequence, intent] of lane.intents)
        if (sharesBlock(intent, range) && matters(lane, sequence)) awaited.push(intent);
    }
    let left = awaited.length;
    if (left === 0) action();
    for (const write of awaited) (write.waiting ??= []).push(() => --left === 0 && action());
  }

  freeze(range: Range | undefined): void {
    this.frozen = range;
    this.apply();
  }

  /** Empties the queue for good. What waits on it is forgotten. */
  settle(verdicts: readonly Verdict[]): void {
    const { epoch, writers } = this.of;
    for (const entry of this.entries.splice(0)) {
      const committed = !entry.void && commits(verdicts, writers[entry.lane.slot]!, epoch, entry.sequence);
      if (committed) this.effects.commit(keyOf(entry), this.stamp(entry, true));
      else this.effects.discard(keyOf(entry));
    }
  }

  /** If the queue were discarded: the content would be right except for `redo` and blocks stamped after `since`. */
  staleness(): { since: number; redo: Range[] } {
    const { base, rules } = this.of;
    if (!rules.shared) return { since: base + this.applied, redo: [] };
    return { since: base + 1, redo: this.entries.filter((entry) => !entry.void) };
  }

  private get applied(): number {
    return this.lanes.reduce((sum, lane) => sum + lane.applied, 0);
  }

  /**
   * With one writer a stamp is the write's place in the chunk's history. Several have no common count, so their stamps
   * count epochs; what a verdict commits may be missing on replicas that left, and so belongs to the next one.
   */
  private stamp({ sequence }: Entry, byVerdict: boolean): number {
    const { base, rules } = this.of;
    return base + (rules.shared ? 1 + Number(byVerdict) : sequence);
  }

  private apply(): void {
    const { entries, frozen } = this;
    for (let entry = entries[0]; entry && entry.sequence <= entry.lane.committed; entry = entries[0]) {
      const { lane, sequence } = entry;
      if (frozen && sharesBlock(frozen, entry)) return;
      if (sequence === lane.held) this.emptying?.();
      entries.shift();
      lane.applied = sequence;
      if (entry.void) {
        lane.voids = lane.voids.filter((other) => other !== sequence);
        this.effects.discard(keyOf(entry));
      } else {
        this.effects.commit(keyOf(entry), this.stamp(entry, false));
      }
      entry.waiting?.forEach((action) => action());
    }
  }

  private push(lane: Lane, sequence: number, kind: StagedWrite['kind'], offset: number, length: number): Entry {
    const entry = {
      lane,
      sequence,
      offset,
      length,
      void: kind === 'void',
      waiting: lane.intents.get(sequence)?.waiting,
    };
    lane.intents.delete(sequence);
    this.entries.push(entry);
    if (entry.void) lane.voids = [...lane.voids, sequence];
    return entry;
  }

  private recover({ staged, last }: Stored): void {
    const locate = (key: number): [Lane, number] => [this.lanes[key % MAX_WRITERS]!, Math.floor(key / MAX_WRITERS)];
    for (const { sequence, kind, offset, length } of staged) this.push(...locate(sequence), kind, offset, length);
    for (const { sequence: key } of last?.epoch === this.of.epoch ? [...staged, last] : staged) {
      const [lane, sequence] = locate(key);
      lane.held = Math.max(lane.held, sequence);
    }
    for (const lane of this.lanes) {
      lane.committed = lane.applied = lane.held - this.entries.filter((entry) => entry.lane === lane).length;
    }
  }
}
