import { sleep, type Clock } from '../../base/clock.js';
import { BLOCK } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { ServerId } from '../../protocol/layout/layout.js';
import { BlockSet, blocksOf } from '../../protocol/rounds/blocks.js';
import { askFor, MAX_ENTRIES, PEER, type Answer, type Ask } from '../../protocol/rounds/messages.js';
import type { Copy } from './copy.js';
import type { Peers } from './peers.js';

/** By then a host's own messages have usually made the offer needless, and many changes share one. */
const PERIOD_MS = 500;

export interface SpreaderOptions {
  clock: Clock;
  peers: Peers;
  stopped(): boolean;
  /** Rests after background work that began at that time. */
  rest(since: number): Promise<void>;
}

/**
 * Brings replicas that missed a write up to date. A member offers every tuple that changes to each other replica until
 * it has answered, and sends the bytes if it lacks them. Merging is safe at any time, so this needs no coordination.
 */
export class Spreader {
  private readonly owed = new Map<ServerId, Map<Copy, BlockSet>>();

  constructor(private readonly options: SpreaderOptions) {}

  owe(copy: Copy, blocks: readonly number[]): void {
    const { note } = copy.replica;
    if (note?.role !== 'member') return;
    for (const server of note.ring) {
      if (server === note.server) continue;
      let copies = this.owed.get(server);
      if (!copies) {
        this.owed.set(server, (copies = new Map<Copy, BlockSet>()));
        void this.serve(server, copies);
      }
      let set = copies.get(copy);
      if (!set) copies.set(copy, (set = new BlockSet(copy.chunkBytes / BLOCK)));
      set.add(blocks);
    }
  }

  /** What a server owed is forgotten when it stops. */
  async oweAll(copy: Copy): Promise<void> {
    for (const range of await copy.touched()) this.owe(copy, blocksOf(range));
  }

  private async serve(server: ServerId, copies: Map<Copy, BlockSet>): Promise<void> {
    const { options } = this;
    do {
      await sleep(options.clock, PERIOD_MS);
      for (const [copy, set] of [...copies]) {
        const wanted = (): boolean => copy.current && copy.replica.note!.ring.includes(server) && !options.stopped();
        for (let left = set.size; left > 0 && wanted(); left -= MAX_ENTRIES) {
          const began = options.clock.now();
          const blocks = set.take(MAX_ENTRIES);
          const unsettled = await this.offer(server, copy, blocks);
          set.add(unsettled ?? blocks);
          if (!unsettled) break;
          await options.rest(began);
        }
        if (set.size === 0 || !wanted()) copies.delete(copy);
      }
    } while (copies.size > 0 && !options.stopped());
    this.owed.delete(server);
  }

  /** Returns the blocks to offer again, or undefined for all. */
  private async offer(server: ServerId, copy: Copy, blocks: number[]): Promise<number[] | undefined> {
    const { epoch } = copy.replica;
    const pass = async (some: number[], withData: boolean): Promise<Answer[] | undefined> => {
      const own = await copy.exchange(
        epoch,
        PEER,
        some.map((block) => askFor(block, undefined, undefined, withData)),
      );
      const asks = own?.flatMap(({ block, status, tuple, data }): Ask[] =>
        status === 'held' ? [askFor(block, tuple, data)] : [],
      );
      return asks && this.options.peers.exchange(server, copy, epoch, asks);
    };
    const having = (answers: Answer[], status: Answer['status']): number[] =>
      answers.filter((answer) => answer.status === status).map(({ block }) => block);
    const first = await pass(blocks, false);
    if (!first) return undefined;
    const lacking = having(first, 'lacks');
    if (lacking.length > 0) mark('rounds.missed-write-spread');
    const second = await pass(lacking, true);
    return [...having(first, 'full'), ...(second ? having(second, 'full') : lacking)];
  }
}
