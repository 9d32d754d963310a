// Linux's own asynchronous I/O. A batch of direct transfers costs one system call, where the thread pool wakes two
// threads for each. io_uring would do as well, but the default seccomp profiles of containers forbid it.
import koffi from 'koffi';
import { READ_BATCH } from '../base/batches.js';
import { addressOf } from '../base/buffers.js';
import { RWF_NOWAIT } from './syscalls.js';

const CALLS: Partial<Record<string, Record<'setup' | 'submit' | 'collect', number>>> = {
  x64: { setup: 206, submit: 209, collect: 208 },
  arm64: { setup: 0, submit: 2, collect: 4 },
};
const IOCB_FLAG_RESFD = 1;
const EFD_NONBLOCK_CLOEXEC = 0x80800;
/** `struct iocb` and `struct io_event`, in words of 32 bits. */
const IOCB = {
  words: 16,
  id: 0,
  rwFlags: 3,
  opcode: 4,
  fd: 5,
  buffer: 6,
  length: 8,
  position: 10,
  flags: 14,
  bell: 15,
};
const EVENT = { words: 8, id: 0, result: 4 };

/** The most in flight. A write of the journal may have to wait for the other writes. */
const DEPTH = { read: 192, write: 64 };

const libc = koffi.load('libc.so.6');
const setup = libc.func('long syscall(long, long, void *)');
const submit = libc.func('long syscall(long, uint64_t, long, void *)');
const collect = libc.func('long syscall(long, uint64_t, long, long, void *, void *)');
const eventfd = libc.func('int eventfd(unsigned int, int)');
const read = libc.func('long read(int, void *, size_t)');

interface Transfer {
  fd: number;
  buffer: Buffer;
  position: number;
  done(whole: boolean): void;
}

function setLong(words: Uint32Array, at: number, value: number): void {
  words[at] = value % 2 ** 32;
  words[at + 1] = value / 2 ** 32;
}

/** The transfers of one direction. Each in flight has a slot, whose control block the kernel is pointed to. */
class Lane {
  readonly waiting: Transfer[] = [];
  /** The addresses of the control blocks of the last batch. */
  readonly pointers: Uint32Array;
  private readonly blocks: Uint32Array;
  private readonly address: number;
  private readonly flying: (Transfer | undefined)[] = [];
  private readonly free: number[] = [];

  constructor(kind: keyof typeof DEPTH, firstId: number, bell: number) {
    this.pointers = new Uint32Array(new ArrayBuffer(DEPTH[kind] * 8));
    this.blocks = new Uint32Array(new ArrayBuffer(DEPTH[kind] * IOCB.words * 4));
    this.address = addressOf(this.blocks);
    for (let slot = 0; slot < DEPTH[kind]; slot++) {
      const at = slot * IOCB.words;
      this.blocks[at + IOCB.id] = firstId + slot;
      this.blocks[at + IOCB.opcode] = kind === 'read' ? 0 : 1;
      this.blocks[at + IOCB.rwFlags] = kind === 'read' ? RWF_NOWAIT : 0;
      this.blocks[at + IOCB.flags] = IOCB_FLAG_RESFD;
      this.blocks[at + IOCB.bell] = bell;
      this.free.push(slot);
    }
  }

  /** Gives slots to as many as there is room for, and returns those. */
  nextBatch(): number[] {
    return this.waiting.splice(0, this.free.length).map((transfer, i) => {
      const slot = this.free.pop()!;
      const at = slot * IOCB.words;
      this.flying[slot] = transfer;
      this.blocks[at + IOCB.fd] = transfer.fd;
      this.blocks[at + IOCB.length] = transfer.buffer.length;
      setLong(this.blocks, at + IOCB.buffer, addressOf(transfer.buffer));
      setLong(this.blocks, at + IOCB.position, transfer.position);
      setLong(this.pointers, 2 * i, this.address + 4 * at);
      return slot;
    });
  }

  end(slot: number, bytes: number): void {
    const transfer = this.flying[slot]!;
    this.flying[slot] = undefined;
    this.free.push(slot);
    transfer.done(bytes === transfer.buffer.length);
  }
}

/**
 * For direct I/O, buffers must be aligned. Without it, only writes are of use. A transfer resolves to false if the kernel
 * did not do all of it, for whatever reason: the caller then makes an ordinary call, which works or names the error.
 */
export class Aio {
  private readonly reads: Lane;
  private readonly writes: Lane;
  private readonly events = new Int32Array(new ArrayBuffer((DEPTH.read + DEPTH.write) * EVENT.words * 4));
  private readonly noWait = Buffer.alloc(16);
  private readonly rung = Buffer.alloc(8);
  private readonly poll: ReturnType<typeof koffi.node.poll>;
  private unfinished = 0;
  private scheduled = false;
  private submittingWrites = false;

  private constructor(
    private readonly calls: NonNullable<(typeof CALLS)[string]>,
    private readonly context: bigint,
    private readonly bell: number,
  ) {
    this.reads = new Lane('read', 0, bell);
    this.writes = new Lane('write', DEPTH.read, bell);
    this.poll = koffi.node.poll(bell, { readable: true }, () => this.answerBell());
    this.poll.unref();
  }

  /** Nothing, where the kernel does not offer it or `fs.aio-max-nr` is used up. It lasts as long as the process. */
  static open(): Aio | undefined {
    const calls = CALLS[process.arch];
    const context = Buffer.alloc(8);
    if (!calls || setup(calls.setup, DEPTH.read + DEPTH.write, context) !== 0) return undefined;
    const bell = eventfd(0, EFD_NONBLOCK_CLOEXEC) as number;
    return bell < 0 ? undefined : new Aio(calls, context.readBigUInt64LE(), bell);
  }

  get idle(): boolean {
    return this.unfinished === 0;
  }

  read(fd: number, into: Buffer, position: number): Promise<boolean> {
    return new Promise((done) => this.enqueue(this.reads, { fd, buffer: into, position, done }));
  }

  /** What it writes is not durable before a sync. */
  write(fd: number, data: Buffer, position: number): Promise<boolean> {
    return new Promise((done) => this.enqueue(this.writes, { fd, buffer: data, position, done }));
  }

  private enqueue(lane: Lane, transfer: Transfer): void {
    lane.waiting.push(transfer);
    if (this.unfinished++ === 0) this.poll.ref();
    if (lane === this.reads && lane.waiting.length === READ_BATCH) this.submitReads();
    else this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(this.flush);
  }

  private readonly flush = (): void => {
    this.scheduled = false;
    this.submitReads();
    if (!this.submittingWrites) this.submitWrites();
  };

  /** The kernel fails a read rather than let this call wait for a lock. */
  private submitReads(): void {
    const { reads, calls, context } = this;
    const slots = reads.nextBatch();
    if (slots.length > 0)
      this.submitted(reads, slots, submit(calls.submit, context, slots.length, reads.pointers) as number);
  }

  /** On the thread pool, since the file system may have to find them space first. */
  private submitWrites(): void {
    const { writes, calls, context } = this;
    const slots = writes.nextBatch();
    if (slots.length === 0) return;
    this.submittingWrites = true;
    submit.async(calls.submit, context, slots.length, writes.pointers, (error: Error | null, taken: number) => {
      if (error) throw error;
      this.submittingWrites = false;
      this.submitted(writes, slots, taken);
      if (writes.waiting.length > 0) this.schedule();
    });
  }

  private submitted(lane: Lane, slots: number[], taken: number): void {
    for (let i = Math.max(0, taken); i < slots.length; i++) this.end(lane, slots[i]!, -1);
  }

  private answerBell(): void {
    const { events, calls, context } = this;
    // koffi calls this outside Node's own callback scope. Promises settle only when Node next enters one.
    this.schedule();
    // In this order, whatever is not collected now rings again.
    read(this.bell, this.rung, this.rung.length);
    const count = collect(calls.collect, context, 0, DEPTH.read + DEPTH.write, events, this.noWait) as number;
    for (let at = 0; at < count * EVENT.words; at += EVENT.words) {
      const [id, bytes] = [events[at + EVENT.id]!, events[at + EVENT.result]!];
      if (id < DEPTH.read) this.end(this.reads, id, bytes);
      else this.end(this.writes, id - DEPTH.read, bytes);
    }
  }

  private end(lane: Lane, slot: number, bytes: number): void {
    if (--this.unfinished === 0) this.poll.unref();
    lane.end(slot, bytes);
    if (lane.waiting.length > 0) this.schedule();
  }
}

let shared: { aio: Aio | undefined } | undefined;

export const sharedAio = (): Aio | undefined => (shared ??= { aio: Aio.open() }).aio;
