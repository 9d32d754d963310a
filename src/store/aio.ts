// A batch of direct transfers costs one system call, where the thread pool wakes two threads for each.
import { constants } from 'node:os';
import koffi from 'koffi';
import { AioContext, ControlBlocks } from '../base/aio-context.js';
import { ReadBatch } from '../base/batches.js';
import { addressOf } from '../base/buffers.js';
import { loudly } from '../base/loudly.js';
import { poller } from '../base/poller.js';
import { systemError } from './syscalls.js';

const EFD_NONBLOCK_CLOEXEC = 0x80800;
/** The most in flight. A write of the journal may have to wait for the other writes. */
const DEPTH = { read: 192, write: 64, promptWrite: 4 };
const SLOTS = DEPTH.read + DEPTH.write + DEPTH.promptWrite;
/** What a transfer comes to that the kernel has refused, whether at its submission or after it. */
const REFUSED = -constants.errno.EAGAIN;
/** Its word for a prompt write that it would have to make through the page cache, as ext4 does with `data=journal`. */
const UNSUPPORTED = -constants.errno.EOPNOTSUPP;

const libc = koffi.load('libc.so.6');
const eventfd = libc.func('int eventfd(unsigned int, int)');
const read = libc.func('long read(int, void *, size_t)');

/** A part of a buffer, and where in a file it belongs. */
export interface Span {
  at: number;
  length: number;
  position: number;
}

interface Transfer {
  fd: number;
  /** Held, so that it is not collected under the kernel. */
  buffer: Buffer;
  address: number;
  length: number;
  position: number;
  /** `bytes` is what was moved, or the negated number of an error. */
  done(whole: boolean, position: number, bytes: number): void;
}

/** The transfers of one kind. */
class Lane {
  readonly waiting: Transfer[] = [];
  readonly blocks: ControlBlocks;
  private readonly flying: (Transfer | undefined)[] = [];
  private readonly free: number[];

  constructor(
    kind: keyof typeof DEPTH,
    readonly firstId: number,
    bell: number,
  ) {
    this.blocks = new ControlBlocks(kind, DEPTH[kind], firstId, bell);
    this.free = Array.from({ length: DEPTH[kind] }, (_, slot) => slot);
  }

  /** Gives slots to as many as there is room for, and returns those. */
  nextBatch(): number[] {
    return this.waiting.splice(0, this.free.length).map((transfer, i) => {
      const slot = this.free.pop()!;
      const { fd, address, length, position } = (this.flying[slot] = transfer);
      this.blocks.set(i, slot, fd, address, length, position);
      return slot;
    });
  }

  end(slot: number, bytes: number): void {
    const transfer = this.flying[slot]!;
    this.flying[slot] = undefined;
    this.free.push(slot);
    transfer.done(bytes === transfer.length, transfer.position, bytes);
  }
}

/**
 * For direct I/O, buffers must be aligned. Without it, only writes are of use. A transfer fails if the kernel did not do
 * all of it, for whatever reason: the caller then makes an ordinary call, which works or names the error.
 */
export class Aio {
  private readonly reads: Lane;
  private readonly writes: Lane;
  private readonly promptWrites: Lane;
  private readonly batch = new ReadBatch();
  private readonly rung = Buffer.alloc(8);
  private readonly poll: ReturnType<typeof koffi.node.poll>;
  private unfinished = 0;
  private scheduled = false;
  private submittingWrites = false;

  private constructor(
    private readonly context: AioContext,
    private readonly bell: number,
  ) {
    this.reads = new Lane('read', 0, bell);
    this.writes = new Lane('write', DEPTH.read, bell);
    this.promptWrites = new Lane('promptWrite', DEPTH.read + DEPTH.write, bell);
    this.poll = koffi.node.poll(
      bell,
      { readable: true },
      loudly(() => this.answerBell()),
    );
    this.poll.unref();
  }

  static open(): Aio | undefined {
    const context = AioContext.open(SLOTS);
    const bell = context ? (eventfd(0, EFD_NONBLOCK_CLOEXEC) as number) : -1;
    return bell < 0 ? undefined : new Aio(context!, bell);
  }

  get idle(): boolean {
    return this.unfinished === 0;
  }

  read(fd: number, into: Buffer, position: number): Promise<boolean> {
    return new Promise((done) =>
      this.enqueue(this.reads, { fd, buffer: into, address: addressOf(into), length: into.length, position, done }),
    );
  }

  /** Resolves to the positions of the spans that failed. The others are not durable before a sync. */
  write(fd: number, buffer: Buffer, spans: readonly Span[]): Promise<number[]> {
    return new Promise((resolve) => {
      const start = addressOf(buffer);
      const failed: number[] = [];
      let left = spans.length;
      const done = (whole: boolean, position: number): void => {
        if (!whole) failed.push(position);
        if (--left === 0) resolve(failed);
      };
      if (left === 0) resolve(failed);
      for (const { at, length, position } of spans) {
        this.enqueue(this.writes, { fd, buffer, address: start + at, length, position, done });
      }
    });
  }

  /**
   * A write that the event loop submits itself, and that waits behind no other. It resolves to false if an ordinary call
   * has to follow. An error rejects instead: it may be that of a sync, which no second try would make good.
   */
  writePromptly(fd: number, buffer: Buffer, position: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const done: Transfer['done'] = (whole, _, bytes) =>
        bytes >= 0 || bytes === REFUSED || bytes === UNSUPPORTED
          ? resolve(whole)
          : reject(systemError(-bytes, 'write'));
      const address = addressOf(buffer);
      this.enqueue(this.promptWrites, { fd, buffer, address, length: buffer.length, position, done });
    });
  }

  private enqueue(lane: Lane, transfer: Transfer): void {
    lane.waiting.push(transfer);
    if (this.unfinished++ === 0) this.poll.ref();
    if (lane === this.promptWrites || (lane === this.reads && this.batch.add())) this.submit(lane);
    else this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    poller.soon(this.flush);
  }

  private readonly flush = (): void => {
    this.scheduled = false;
    this.batch.endTurn();
    this.submit(this.promptWrites);
    this.submit(this.reads);
    if (!this.submittingWrites) this.submitWrites();
  };

  private submit(lane: Lane): void {
    if (lane.waiting.length === 0) return;
    const slots = lane.nextBatch();
    if (slots.length > 0) this.submitted(lane, slots, this.context.submit(lane.blocks, slots.length));
  }

  /** On the thread pool, since the file system may have to find them space first. */
  private submitWrites(): void {
    const { writes, context } = this;
    const slots = writes.nextBatch();
    if (slots.length === 0) return;
    this.submittingWrites = true;
    context.submitAside(writes.blocks, slots.length, (taken) => {
      this.submittingWrites = false;
      this.submitted(writes, slots, taken);
      if (writes.waiting.length > 0) this.schedule();
    });
  }

  private submitted(lane: Lane, slots: number[], taken: number): void {
    for (let i = Math.max(0, taken); i < slots.length; i++) this.end(lane, slots[i]!, REFUSED);
  }

  private answerBell(): void {
    // koffi calls this outside Node's own callback scope. Promises settle only when Node next enters one.
    this.schedule();
    // In this order, whatever is not collected now rings again.
    read(this.bell, this.rung, this.rung.length);
    this.context.collect(0, this.collected);
  }

  private readonly collected = (id: number, bytes: number): void => {
    const { reads, writes, promptWrites } = this;
    const lane = id < writes.firstId ? reads : id < promptWrites.firstId ? writes : promptWrites;
    this.end(lane, id - lane.firstId, bytes);
  };

  private end(lane: Lane, slot: number, bytes: number): void {
    if (--this.unfinished === 0) this.poll.unref();
    lane.end(slot, bytes);
    if (lane.waiting.length > 0) this.schedule();
  }
}

let shared: { aio: Aio | undefined } | undefined;

export const sharedAio = (): Aio | undefined => (shared ??= { aio: Aio.open() }).aio;
