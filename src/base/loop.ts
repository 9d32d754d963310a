// What it takes to stay awake beside Node's event loop.
import koffi from 'koffi';
import { addressOf } from './buffers.js';

const POLLIN = 1;
const MSG_DONTWAIT = 64;

export interface Loop {
  now(): number;
  nextTurn(action: () => void): void;
  /** Whether any descriptor of the event loop's is ready. */
  hasInput(): boolean;
  /** Lets another thread have this core, if one wants it. */
  giveWay(): void;
}

function bind() {
  const node = koffi.load(null);
  const loop: unknown = node.func('void *uv_default_loop()')();
  /** A `struct pollfd`. */
  const watched = new Int32Array(new ArrayBuffer(8));
  watched.set([node.func('int uv_backend_fd(void *)')(loop) as number, POLLIN]);
  return {
    watched,
    address: addressOf(watched),
    poll: node.func('int poll(uintptr_t, unsigned long, int)'),
    recv: node.func('long recv(int, void *, size_t, int)'),
    giveWay: node.func('int sched_yield()'),
  };
}

let bound: ReturnType<typeof bind> | undefined;
const calls = () => (bound ??= bind());

export const nodeLoop: Loop = {
  now: () => performance.now(),
  nextTurn: (action) => void setImmediate(action),
  hasInput: () => calls().poll(calls().address, 1, 0) !== 0,
  giveWay: () => void calls().giveWay(),
};

/** What a socket has at hand. Its end and its errors read as nothing, and leave it ready for the event loop. */
export const receiveAtOnce = (fd: number, into: Buffer): number =>
  Math.max(0, calls().recv(fd, into, into.length, MSG_DONTWAIT) as number);
