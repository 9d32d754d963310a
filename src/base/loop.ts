// What it takes to stay awake beside Node's event loop.
import koffi from 'koffi';
import { addressOf } from './buffers.js';

const POLLIN = 1;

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
    // Held, since the collector knows nothing of the address.
    watched,
    address: addressOf(watched),
    poll: node.func('int poll(uintptr_t, unsigned long, int)'),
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
