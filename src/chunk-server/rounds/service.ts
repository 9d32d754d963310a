import { batches } from '../../base/batches.js';
import { sleep } from '../../base/clock.js';
import { BLOCK, MiB } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { blocksOf, takeBlocks } from '../../protocol/rounds/blocks.js';
import { runsRounds } from '../../protocol/rounds/members.js';
import { MAX_ENTRIES, PEER, type Rounds } from '../../protocol/rounds/messages.js';
import type { ChunkStore, Range } from '../../store/api.js';
import type { Contest } from '../contest.js';
import { restAfter } from '../copier.js';
import type { StoredReplica } from '../replicas.js';
import type { Peer } from '../store-effects.js';
import { Copy, type CopyOptions } from './copy.js';
import { Fetcher } from './fetcher.js';
import { Pages } from './pages.js';
import { Peers, type PeersOptions } from './peers.js';
import { Spreader } from './spreader.js';

/** Past this much work under way, or unsynced, requests are dropped; their senders try again. */
const MAX_PENDING_BYTES = 96 * MiB;
const MAX_REPAIRS = 1024;
const RETRY_MS = 100;
/** How many retries a scrub waits for a lost page. The work goes on after that. */
const PAGE_PATIENCE = 20;

export interface RoundsServiceOptions extends PeersOptions, Pick<Contest, 'marked'> {
  store: ChunkStore;
  busy(): boolean;
  /** A joiner has finished, or given up. */
  finished(replica: StoredReplica): void;
  /** Asks the managers to end the replica's epoch. */
  endEpoch(replica: StoredReplica): void;
  damaged(replica: StoredReplica, range: Range): void;
  count(what: 'readBytes' | 'writtenBytes' | 'resyncBytes' | 'repairedBlocks', amount: number): void;
}

/** A chunk server's part in the shared `quorum` volumes. */
export class RoundsService {
  readonly peers: Peers;
  private readonly copies = new WeakMap<StoredReplica, Copy>();
  private readonly copyOptions: CopyOptions;
  private readonly spreader: Spreader;
  private readonly fetcher: Fetcher;
  /** The copies that are joining or have lost pages, and what each joiner has yet to copy. */
  private readonly needy = new Set<Copy>();
  private readonly plans = new WeakMap<Copy, Range[]>();
  private readonly repairs = new Map<string, Promise<boolean>>();
  private pendingBytes = 0;
  private fetching = false;
  private stopped = false;

  constructor(private readonly options: RoundsServiceOptions) {
    const { store, clock } = options;
    const peers = (this.peers = new Peers(options));
    this.spreader = new Spreader({ clock, peers, stopped: () => this.stopped, rest: (since) => this.rest(since) });
    this.fetcher = new Fetcher(store, peers, (bytes) => options.count('resyncBytes', bytes));
    this.copyOptions = {
      store,
      pages: new Pages(store),
      changed: (copy, blocks) => this.spreader.owe(copy, blocks),
      damaged: (copy, range) => options.damaged(copy.replica, range),
    };
  }

  stop(): void {
    this.stopped = true;
  }

  /** Takes up the work on a replica that was found in the store. */
  recover(replica: StoredReplica): void {
    const copy = this.copyOf(replica);
    if (copy) void this.spreader.oweAll(copy);
    this.resync(replica);
  }

  resync(replica: StoredReplica): void {
    if (replica.copying) this.fetch(this.copyOf(replica));
  }

  receive(from: Peer, replica: StoredReplica | undefined, message: Rounds<'exchange' | 'survey'>): void {
    const { store } = this.options;
    const { chunk, epoch, generation, request } = message;
    const refuse = (): void =>
      from.send(
        generation === PEER
          ? { type: 'exchanged', chunk, epoch, request, answers: [] }
          : { type: 'refused', chunk, epoch, request, reason: 'epoch' },
      );
    const copy = replica && this.copyOf(replica);
    if (!copy?.admits(epoch, generation)) return refuse();
    if (message.type === 'survey') {
      if (message.offset % BLOCK !== 0 || message.length % BLOCK !== 0) return;
      return void copy.touched(message).then(async (ranges) => {
        // Like any answer, it waits until this replica is durably in the epoch.
        if (await copy.exchange(epoch, generation, [])) from.send({ type: 'surveyed', chunk, epoch, request, ranges });
        else refuse();
      });
    }
    const { asks } = message;
    if (asks.some(({ block }) => block * BLOCK >= copy.chunkBytes)) return;
    if (asks.length > 1 && new Set(asks.map(({ block }) => block)).size < asks.length) return;
    if (Math.max(this.pendingBytes, store.backlogBytes) > MAX_PENDING_BYTES) return;
    if (asks.some(({ data }) => data) && store.crowded) return;
    this.pendingBytes += asks.length * BLOCK;
    void copy.exchange(epoch, generation, asks).then((answers) => {
      this.pendingBytes -= asks.length * BLOCK;
      if (!answers) return refuse();
      from.send(this.options.marked({ type: 'exchanged', chunk, epoch, request, answers }));
      if (generation === PEER) return;
      this.options.count('writtenBytes', dataBytes(asks));
      this.options.count('readBytes', dataBytes(answers));
    });
  }

  /** Resolves with whether the stored blocks of the range are good again. */
  repair(replica: StoredReplica, range: Range): Promise<boolean> {
    const key = `${replica.chunk} ${range.offset} ${range.length}`;
    const copy = this.copyOf(replica);
    let repair = this.repairs.get(key);
    if (copy && copy.lostPages.size > 0) this.fetch(copy);
    if (repair || !copy || this.repairs.size >= MAX_REPAIRS) return repair ?? Promise.resolve(false);
    repair = this.repairBlocks(copy, blocksOf(range)).finally(() => this.repairs.delete(key));
    this.repairs.set(key, repair);
    return repair;
  }

  private copyOf(replica: StoredReplica): Copy | undefined {
    let copy = this.copies.get(replica);
    if (copy?.current) return copy;
    if (!replica.note || !runsRounds(replica.note.rules)) return undefined;
    this.copies.set(replica, (copy = new Copy(this.copyOptions, replica)));
    return copy;
  }

  private async repairBlocks(copy: Copy, stored: number[]): Promise<boolean> {
    const firstPage = copy.chunkBytes / BLOCK;
    const pages = stored.filter((block) => block >= firstPage).map((block) => block - firstPage);
    for (const page of pages) await copy.rewritePage(page);
    const lost = (): boolean => pages.some((page) => copy.lostPages.has(page));
    for (let i = 0; i < PAGE_PATIENCE && lost() && !this.stopped; i++) await sleep(this.options.clock, RETRY_MS);
    let repaired = !lost();
    for (const blocks of batches(
      stored.filter((block) => block < firstPage),
      MAX_ENTRIES,
    )) {
      repaired = (await this.fetcher.repair(copy, blocks)) && repaired;
    }
    if (repaired) this.options.count('repairedBlocks', stored.length);
    return repaired;
  }

  private fetch(copy: Copy | undefined): void {
    if (copy) this.needy.add(copy);
    if (!this.fetching) void this.fetchAll();
  }

  /** One chunk at a time. One that is stuck goes to the back. */
  private async fetchAll(): Promise<void> {
    this.fetching = true;
    const needs = ({ current, replica, lostPages }: Copy): boolean =>
      !this.stopped && current && replica.note!.role !== 'out' && (replica.copying || lostPages.size > 0);
    for (const copy of this.needy) {
      while (needs(copy) && ((await this.restorePages(copy)) || (copy.replica.copying && (await this.join(copy)))));
      this.needy.delete(copy);
      if (!needs(copy)) continue;
      this.needy.add(copy);
      await sleep(this.options.clock, RETRY_MS);
    }
    this.fetching = false;
  }

  /**
   * A host may still hold an answer that came from a lost page, and count it with answers that the other replicas have
   * yet to give. So the page is restored only in a later epoch. Returns whether any was.
   */
  private async restorePages(copy: Copy): Promise<boolean> {
    const { replica, lostPages } = copy;
    if ([...lostPages.values()].some((epoch) => epoch >= replica.epoch)) this.options.endEpoch(replica);
    let restored = false;
    for (const [page, epoch] of [...lostPages]) {
      if (epoch >= replica.epoch) continue;
      if ((await this.fetcher.catchUp(copy, copy.blocksIn(page))) === 'done') {
        restored = true;
      } else {
        // One that is lost on too many replicas must not hold up the others.
        if (lostPages.delete(page)) lostPages.set(page, epoch);
        break;
      }
    }
    return restored;
  }

  /** Takes one step, and returns whether it made progress. */
  private async join(copy: Copy): Promise<boolean> {
    const { replica } = copy;
    const began = this.options.clock.now();
    const plan = this.plans.get(copy) ?? (await this.fetcher.survey(copy));
    if (!plan) return false;
    this.plans.set(copy, plan);
    const rest = [...plan];
    const blocks = takeBlocks(rest, MAX_ENTRIES / 2);
    const outcome = await this.fetcher.catchUp(copy, blocks);
    if (outcome === 'again' || !copy.current || !replica.copying || this.stopped) return false;
    if (outcome === 'done' && rest.length > 0) {
      this.plans.set(copy, rest);
      await this.rest(began);
      return true;
    }
    mark('rounds.join-ended');
    if (outcome === 'full') replica.giveUp();
    else replica.caughtUp();
    this.options.finished(replica);
    return true;
  }

  private async rest(since: number): Promise<void> {
    const { clock } = this.options;
    if (this.options.busy()) await sleep(clock, restAfter(clock.now() - since));
  }
}

const dataBytes = (entries: { data: Buffer | undefined }[]): number =>
  entries.reduce((sum, { data }) => sum + (data ? BLOCK : 0), 0);
