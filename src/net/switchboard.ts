// The input of many sockets, past Node's streams. Those cost little while one socket keeps them in the processor's
// cache, but with a hundred they cost a small request more than its system call does.
import koffi from 'koffi';
import { loudly } from '../base/loudly.js';

const EPOLL = { cloexec: 0x80000, add: 1, remove: 2, input: 1 };
/** `struct epoll_event` in words of 32 bits. Only x64 packs it. */
const EVENT = process.arch === 'x64' ? { words: 3, data: 1 } : { words: 4, data: 2 };
/** The sockets that one sweep reads. The kernel puts the others first in the next. */
export const SWEEP = 128;

export interface Caller {
  readonly descriptor: number;
  /** It has input, an error or its end, and is told so at every sweep until it has taken that. */
  answer(): void;
}

function bind() {
  const libc = koffi.load(null);
  return {
    create: libc.func('int epoll_create1(int)'),
    control: libc.func('int epoll_ctl(int, int, int, void *)'),
    wait: libc.func('int epoll_wait(int, void *, int, int)'),
  };
}

/** An epoll set, which the event loop watches as one descriptor. It lasts as long as the process. */
export class Switchboard {
  /** By descriptor. */
  private readonly callers: (Caller | undefined)[] = [];
  private readonly events = new Int32Array(new ArrayBuffer(SWEEP * EVENT.words * 4));
  private readonly bell: ReturnType<typeof koffi.node.poll>;
  private count = 0;

  private constructor(
    private readonly libc: ReturnType<typeof bind>,
    private readonly set: number,
  ) {
    this.bell = koffi.node.poll(
      set,
      { readable: true },
      loudly(() => this.answerBell()),
    );
    this.bell.unref();
  }

  static open(): Switchboard | undefined {
    if (process.platform !== 'linux') return undefined;
    const libc = bind();
    const set = libc.create(EPOLL.cloexec) as number;
    return set < 0 ? undefined : new Switchboard(libc, set);
  }

  /** False if the kernel refuses. It must be removed before its descriptor is closed. */
  add(caller: Caller): boolean {
    const { descriptor } = caller;
    const event = new Int32Array(EVENT.words);
    event[0] = EPOLL.input;
    event[EVENT.data] = descriptor;
    if (this.libc.control(this.set, EPOLL.add, descriptor, event) !== 0) return false;
    this.callers[descriptor] = caller;
    if (this.count++ === 0) this.bell.ref();
    return true;
  }

  remove({ descriptor }: Caller): void {
    this.libc.control(this.set, EPOLL.remove, descriptor, null);
    this.callers[descriptor] = undefined;
    if (--this.count === 0) this.bell.unref();
  }

  /** Answers those that have input now. */
  sweep(): void {
    const { events, callers } = this;
    const ready = this.libc.wait(this.set, events, SWEEP, 0) as number;
    for (let n = 0; n < ready; n++) callers[events[n * EVENT.words + EVENT.data]!]?.answer();
  }

  /** koffi calls this outside Node's own callback scope. Promises settle only when Node next enters one. */
  private answerBell(): void {
    setImmediate(nothing);
    this.sweep();
  }
}

const nothing = (): void => {};

let shared: { board: Switchboard | undefined } | undefined;

export const sharedSwitchboard = (): Switchboard | undefined => (shared ??= { board: Switchboard.open() }).board;
