import { sleep } from '../base/clock.js';
import { BLOCK, MiB, volumeOf, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Surroundings } from '../base/process.js';
import type { ChunkStore, Range } from '../store/api.js';
import { restAfter } from './copier.js';

const STEP_BYTES = MiB;
const HOUR_MS = 3_600_000;
const FIRST_PASS_MS = HOUR_MS;
const BETWEEN_PASSES_MS = 7 * 24 * HOUR_MS;
const REMEMBERED_PASSES = 16;
const REPAIR_ATTEMPTS = 5;
const RETRY_MS = 200;
/** Longer than the managers take to settle the writes of a gateway that has gone. */
const SETTLE_MS = 10_000;

export interface Pass {
  done: boolean;
  checkedBytes: number;
  damagedBlocks: number;
  repairedBlocks: number;
}

export interface ScrubberOptions extends Surroundings {
  store: ChunkStore;
  bytesPerSecond: number;
  /** The chunks of which this server is a member. */
  chunks(): ChunkId[];
  busy(): boolean;
  repair(chunk: ChunkId, range: Range): Promise<boolean>;
  count(what: 'scrubbedBytes' | 'unrepairedBlocks', amount: number): void;
}

/** Reads every block back from the disk and has the damaged ones repaired: weekly, and on request. */
export class Scrubber {
  /** Of the passes that have begun. */
  pendingChunks = 0;
  private readonly passes = new Map<string, Pass>();
  /** Passes run one after another, so that the rate holds. */
  private line: Promise<void> = Promise.resolve();
  private cancelTimer: () => void;
  private stopped = false;

  constructor(private readonly options: ScrubberOptions) {
    this.cancelTimer = options.clock.after(FIRST_PASS_MS, () => this.background());
  }

  /** The progress of the pass named `token`, which begins if it is new. Volume 0 stands for all. */
  request(token: string, volume: number): Pass {
    let pass = this.passes.get(token);
    if (!pass) {
      const started = (pass = newPass());
      this.passes.set(token, pass);
      if (this.passes.size > REMEMBERED_PASSES) this.passes.delete(this.passes.keys().next().value!);
      void this.enqueue(async () => {
        const patientUntil = this.options.clock.now() + SETTLE_MS;
        const chunks = this.options.chunks().filter((chunk) => volume === 0 || volumeOf(chunk) === volume);
        this.pendingChunks += chunks.length;
        for (const chunk of chunks) {
          await this.settled(chunk, patientUntil);
          await this.scrub(chunk, started);
        }
        started.done = true;
      });
    }
    return pass;
  }

  stop(): void {
    this.stopped = true;
    this.cancelTimer();
  }

  /** Starts at a random chunk, so that frequent restarts favour none, and lets requested passes in between chunks. */
  private background(): void {
    const { clock, random, log } = this.options;
    const chunks = this.options.chunks();
    chunks.push(...chunks.splice(0, Math.floor(random() * chunks.length)));
    const pass = newPass();
    this.pendingChunks += chunks.length;
    void (async () => {
      for (const chunk of chunks) await this.enqueue(() => this.scrub(chunk, pass));
      if (this.stopped) return;
      log.info({ ...pass, done: true }, 'finished the weekly scrub');
      this.cancelTimer = clock.after(BETWEEN_PASSES_MS, () => this.background());
    })();
  }

  /** Work fails only with the store, whose owner then stops this scrubber. */
  private enqueue(work: () => Promise<void>): Promise<void> {
    return (this.line = this.line.then(work).catch((error: unknown) => {
      if (!this.stopped) throw error;
    }));
  }

  /** An acknowledged write is not among the blocks that a scrub sees until its commit has arrived. */
  private async settled(chunk: ChunkId, patientUntil: number): Promise<void> {
    const { store, clock } = this.options;
    const last = store.chunk(chunk)?.staged.at(-1);
    const waits = (): boolean | undefined =>
      store.chunk(chunk)?.staged.some(({ epoch, sequence }) => epoch === last?.epoch && sequence === last.sequence);
    while (!this.stopped && waits() && clock.now() < patientUntil) await sleep(clock, RETRY_MS);
  }

  private async scrub(chunk: ChunkId, pass: Pass): Promise<void> {
    const { store, clock, bytesPerSecond } = this.options;
    for (let offset: number | undefined = 0; offset !== undefined && !this.stopped && store.chunk(chunk);) {
      const began = clock.now();
      const { bytes, unknown, next } = await store.scrub(chunk, offset, STEP_BYTES);
      const workMs = clock.now() - began;
      pass.checkedBytes += bytes;
      this.options.count('scrubbedBytes', bytes);
      for (const range of unknown) {
        mark('server.scrub-found-damage');
        pass.damagedBlocks += range.length / BLOCK;
        if (await this.repair(chunk, range)) pass.repairedBlocks += range.length / BLOCK;
      }
      const rest = Math.max((1000 * bytes) / bytesPerSecond - workMs, this.options.busy() ? restAfter(workMs) : 0);
      if (bytes > 0 && rest > 0) await sleep(clock, rest);
      offset = next;
    }
    this.pendingChunks--;
  }

  private async repair(chunk: ChunkId, range: Range): Promise<boolean> {
    for (let attempt = 0; attempt < REPAIR_ATTEMPTS && !this.stopped; attempt++) {
      if (await this.options.repair(chunk, range)) return true;
      await sleep(this.options.clock, RETRY_MS);
    }
    if (this.stopped) return false;
    this.options.count('unrepairedBlocks', range.length / BLOCK);
    this.options.log.error({ chunk, ...range }, 'no replica that answered has a good copy of these blocks');
    return false;
  }
}

const newPass = (): Pass => ({ done: false, checkedBytes: 0, damagedBlocks: 0, repairedBlocks: 0 });
