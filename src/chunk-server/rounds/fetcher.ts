import { BLOCK } from '../../base/geometry.js';
import { majorityOf } from '../../base/majority.js';
import { mark } from '../../base/marks.js';
import { wholeBlocks } from '../../protocol/mirror/note.js';
import { askFor, PEER } from '../../protocol/rounds/messages.js';
import { isSame, merge } from '../../protocol/rounds/tuple.js';
import type { ChunkStore, Range } from '../../store/api.js';
import type { Copy, Update } from './copy.js';
import type { Peers } from './peers.js';
import { pageOf } from './stored.js';

/** So many other members that every majority includes one of them. */
function witnessesFor({ replica: { note } }: Copy): number {
  const replicas = note?.rules.replicas ?? Infinity;
  return replicas - majorityOf(replicas) + 1;
}

/** Fetches from the other members what a copy has never had, or has lost. */
export class Fetcher {
  constructor(
    private readonly store: ChunkStore,
    private readonly peers: Peers,
    private readonly copied: (bytes: number) => void,
  ) {}

  /** The blocks that may have been written, or undefined if too few members answered. */
  async survey(copy: Copy): Promise<Range[] | undefined> {
    const { epoch } = copy.replica;
    const found: Range[][] = [];
    for (const server of this.peers.members(copy)) {
      const ranges = await this.peers.survey(server, copy, epoch);
      if (ranges && found.push(ranges) >= witnessesFor(copy)) return wholeBlocks(found.flat());
    }
    return undefined;
  }

  /** Makes the copy's tuples for these blocks at least as new as any that a majority held before this epoch. */
  async catchUp(copy: Copy, blocks: number[]): Promise<'done' | 'again' | 'full'> {
    const { epoch, chunk } = copy.replica;
    const updates = await this.witness(copy, epoch, blocks);
    const answers =
      updates &&
      (await copy.exchange(
        epoch,
        PEER,
        updates.map(({ block, tuple }) => askFor(block, tuple)),
      ));
    if (!answers) return 'again';
    if (answers.some(({ status }) => status === 'full')) return 'full';
    const lacking = updates.filter((_, i) => answers[i]!.status !== 'held');
    if (!(await this.fetchBytes(copy, epoch, lacking))) return 'again';
    const sized = lacking.filter(({ bytes }) => typeof bytes === 'object');
    if (
      !sized.every(({ block }) => copy.lostPages.has(pageOf(block)) || this.store.hasRoom(chunk, block * BLOCK, BLOCK))
    )
      return 'full';
    if (!(await copy.restore(epoch, lacking, true))) return 'again';
    this.copied(sized.length * BLOCK);
    return 'done';
  }

  /** Replaces bytes that are damaged. The tuples are sound, so any one member with the same value or a newer will do. */
  async repair(copy: Copy, blocks: number[]): Promise<boolean> {
    const { epoch } = copy.replica;
    const asks = (some: number[]) => some.map((block) => askFor(block, undefined, undefined, true));
    for (const server of this.peers.members(copy)) {
      const answers = (await this.peers.exchange(server, copy, epoch, asks(blocks))) ?? [];
      const good = answers.filter(({ status }) => status === 'held');
      const updates = good.map(({ block, tuple, data }): Update => ({ block, tuple: tuple!, bytes: data ?? 'zero' }));
      await copy.restore(epoch, updates, false);
      const reads = await Promise.all(blocks.map((block) => this.store.read(copy.replica.chunk, block * BLOCK, BLOCK)));
      blocks = blocks.filter((_, i) => !reads[i]);
      if (blocks.length === 0) {
        mark('rounds.bytes-repaired');
        return true;
      }
    }
    return false;
  }

  /** The merge of enough members' tuples for each block. */
  private async witness(copy: Copy, epoch: number, blocks: number[]): Promise<Update[] | undefined> {
    const seen = new Map<number, Update & { witnesses: number }>();
    let open = blocks;
    for (const server of this.peers.members(copy)) {
      const answers = await this.peers.exchange(
        server,
        copy,
        epoch,
        open.map((block) => askFor(block)),
      );
      for (const { block, tuple } of answers ?? []) {
        const before = seen.get(block);
        if (tuple)
          seen.set(block, {
            block,
            tuple: merge(before?.tuple ?? tuple, tuple),
            witnesses: (before?.witnesses ?? 0) + 1,
          });
      }
      open = open.filter((block) => (seen.get(block)?.witnesses ?? 0) < witnessesFor(copy));
    }
    return open.length === 0 ? blocks.map((block) => seen.get(block)!) : undefined;
  }

  /** Gives each update its bytes, moving it on to a newer value where a member has one. */
  private async fetchBytes(copy: Copy, epoch: number, updates: Update[]): Promise<boolean> {
    const open = new Map(updates.map((update) => [update.block, update]));
    const settle = (update: Update, bytes: Update['bytes']): void => {
      update.bytes = update.tuple.value.zero ? 'zero' : bytes;
      if (update.bytes) open.delete(update.block);
    };
    for (const update of updates) settle(update, undefined);
    let allAnswered = true;
    for (const server of this.peers.members(copy)) {
      const asks = [...open.keys()].map((block) => askFor(block, undefined, undefined, true));
      const answers = await this.peers.exchange(server, copy, epoch, asks);
      allAnswered &&= answers?.every(({ tuple }) => tuple) === true;
      for (const { block, tuple, data } of answers ?? []) {
        const update = open.get(block);
        if (!update || !tuple) continue;
        update.tuple = merge(update.tuple, tuple);
        if (isSame(update.tuple.value, tuple.value)) settle(update, data);
      }
    }
    // Bytes that every member has lost must not keep the rest of the chunk from being copied.
    if (allAnswered) for (const update of open.values()) settle(update, 'unknown');
    return open.size === 0;
  }
}
