// Linux's own asynchronous I/O. io_uring would do as well, but the default seccomp profiles of containers forbid it.
import koffi from 'koffi';
import { addressOf } from './buffers.js';

const CALLS: Partial<Record<string, Record<'setup' | 'submit' | 'collect', number>>> = {
  x64: { setup: 206, submit: 209, collect: 208 },
  arm64: { setup: 0, submit: 2, collect: 4 },
};
const IOCB_FLAG_RESFD = 1;
export const RWF_NOWAIT = 8;
/** The file system refuses a read or a prompt write rather than let its submission wait for a lock, or find it space. */
const KINDS = {
  read: { opcode: 0, flags: RWF_NOWAIT },
  write: { opcode: 1, flags: 0 },
  promptWrite: { opcode: 1, flags: RWF_NOWAIT },
};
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

const libc = koffi.load(null);
const setup = libc.func('long syscall(long, long, void *)');
const submit = libc.func('long syscall(long, uint64_t, long, void *)');
const collect = libc.func('long syscall(long, uint64_t, long, long, void *, void *)');

function setLong(words: Uint32Array, at: number, value: number): void {
  words[at] = value % 2 ** 32;
  words[at + 1] = value / 2 ** 32;
}

/** The control blocks of transfers of one kind. Each transfer in flight has a slot of its own. */
export class ControlBlocks {
  /** The addresses of the blocks of the next batch. */
  readonly pointers: Uint32Array;
  private readonly blocks: Uint32Array;
  private readonly address: number;

  /** `bell` is an eventfd that the kernel rings. */
  constructor(kind: keyof typeof KINDS, slots: number, firstId = 0, bell?: number) {
    this.pointers = new Uint32Array(new ArrayBuffer(slots * 8));
    this.blocks = new Uint32Array(new ArrayBuffer(slots * IOCB.words * 4));
    this.address = addressOf(this.blocks);
    for (let slot = 0; slot < slots; slot++) {
      const at = slot * IOCB.words;
      this.blocks[at + IOCB.id] = firstId + slot;
      this.blocks[at + IOCB.opcode] = KINDS[kind].opcode;
      this.blocks[at + IOCB.rwFlags] = KINDS[kind].flags;
      this.blocks[at + IOCB.flags] = bell === undefined ? 0 : IOCB_FLAG_RESFD;
      this.blocks[at + IOCB.bell] = bell ?? 0;
    }
  }

  /** Describes a transfer in `slot`, and makes it the `nth` of the next batch. */
  set(nth: number, slot: number, fd: number, address: number, length: number, position: number): void {
    const at = slot * IOCB.words;
    this.blocks[at + IOCB.fd] = fd;
    this.blocks[at + IOCB.length] = length;
    setLong(this.blocks, at + IOCB.buffer, address);
    setLong(this.blocks, at + IOCB.position, position);
    setLong(this.pointers, 2 * nth, this.address + 4 * at);
  }
}

/** One of the kernel's queues. It lasts as long as the process. */
export class AioContext {
  private readonly events: Int32Array;
  /** A `struct timespec`. */
  private readonly patience = new Uint32Array(new ArrayBuffer(16));

  private constructor(
    private readonly calls: NonNullable<(typeof CALLS)[string]>,
    private readonly id: bigint,
    private readonly depth: number,
  ) {
    this.events = new Int32Array(new ArrayBuffer(depth * EVENT.words * 4));
  }

  /** Nothing, where the kernel does not offer it or `fs.aio-max-nr` is used up. */
  static open(depth: number): AioContext | undefined {
    const calls = process.platform === 'linux' ? CALLS[process.arch] : undefined;
    const id = Buffer.alloc(8);
    return calls && setup(calls.setup, depth, id) === 0
      ? new AioContext(calls, id.readBigUInt64LE(), depth)
      : undefined;
  }

  /** Returns how many of the batch the kernel took, or -1 for none. */
  submit({ pointers }: ControlBlocks, count: number): number {
    return submit(this.calls.submit, this.id, count, pointers) as number;
  }

  /** As `submit`, on the thread pool. */
  submitAside({ pointers }: ControlBlocks, count: number, done: (taken: number) => void): void {
    submit.async(this.calls.submit, this.id, count, pointers, (error: Error | null, taken: number) => {
      if (error) throw error;
      done(taken);
    });
  }

  /** Reports each transfer that has ended. If none has, the thread waits for up to `waitMs`, which is under 1000. */
  collect(waitMs: number, ended: (id: number, bytes: number) => void): void {
    const { events, patience } = this;
    patience[2] = waitMs * 1e6;
    const count = collect(this.calls.collect, this.id, waitMs > 0 ? 1 : 0, this.depth, events, patience) as number;
    for (let at = 0; at < count * EVENT.words; at += EVENT.words)
      ended(events[at + EVENT.id]!, events[at + EVENT.result]!);
  }
}
