// For processes that pass much data through a small heap.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import koffi from 'koffi';
import { dropSpares, dropUnusedPages } from './buffers.js';
import { V8 } from './compiler.js';
import { MiB } from './geometry.js';

const M_TRIM_THRESHOLD = -1;
const M_MMAP_THRESHOLD = -3;
const M_ARENA_MAX = -8;
const IDLE_CHECK_MS = 10_000;
/** A process that used less of a core than this since the last check was idle. */
const IDLE_SHARE = 0.05;
/** After so many idle checks in a row it is at rest. A shorter pause frees nothing, since to grow again is slow. */
const IDLE_CHECKS = 3;
/** Growth that is not worth a collection. */
const SLACK_BYTES = 8 * MiB;
/** A steady load has less than this free, since 32 MiB of young buffers start a collection. */
const STRANDED_BYTES = 48 * MiB;
/** glibc's `struct mallinfo` is ten of `int`. Its successor is too new for some systems. */
const MALLINFO = { ints: 10, freeBytes: 8 };

const COLLECTOR_FLAGS = [
  // V8 counts buffers toward the next full collection, and would mark the heap almost without a break.
  '--no-incremental-marking',
  // Dead buffers then stop counting at once, so that full collections become rare.
  '--no-concurrent-array-buffer-sweeping',
  // So little survives that waking helper threads costs more than they save.
  '--no-parallel-scavenge',
  // A batch that happens to outlast a minor collection would have all later ones made in the old generation.
  '--no-allocation-site-pretenuring',
  // Otherwise what checkpoints leave behind grows to twice the size of what is alive.
  ...(V8 >= 13 ? ['--heap-growing-percent=25'] : []),
  // Then 32 MiB of young buffers start a minor collection. Otherwise each 64 MiB of them start a full one.
  ...(V8 >= 13 ? ['--scavenger-max-new-space-capacity-mb=8'] : []),
  '--expose-gc',
];

/**
 * After any other kind of collection, V8 13 keeps the pages that it has emptied, some 35 MiB. This kind takes twice as
 * long, so a large heap goes without: its process must not seem frozen.
 */
const LAST_RESORT = { type: 'major', execution: 'sync', flavor: 'last-resort' };
const LARGE_HEAP_BYTES = 64 * MiB;

/** V8 lets 64 MiB of buffers die in the old generation before it looks. Checkpoints leave some MiB a second there. */
const OLD_BUFFERS = { bytes: 16 * MiB, checkMs: 3000 };

type Collect = (options?: { type: string }) => void;

const isHeapSmall = (): boolean => process.memoryUsage().heapUsed < LARGE_HEAP_BYTES;
const bufferBytes = (): number => process.memoryUsage().arrayBuffers;

function limitOldBuffers(collect: Collect): void {
  let leastBytes = bufferBytes();
  const haveGrown = (): boolean => bufferBytes() > leastBytes + OLD_BUFFERS.bytes;
  setInterval(() => {
    if (haveGrown()) collect({ type: 'minor' });
    const isDue = haveGrown() && isHeapSmall();
    if (isDue) collect();
    leastBytes = Math.min(isDue ? Infinity : leastBytes, bufferBytes());
  }, OLD_BUFFERS.checkMs).unref();
}

/**
 * Makes freed buffers be used again while the process needs them, and go back to the kernel when it does not. By
 * default each large one is mapped afresh, and faulting its pages in costs more than all else that is done with it.
 */
export function tuneMemory(): void {
  for (const flag of COLLECTOR_FLAGS) setFlagsFromString(flag);
  const collect = runInNewContext('gc') as Collect;
  limitOldBuffers(collect);
  const libc = koffi.load('libc.so.6');
  const mallopt = libc.func('int mallopt(int, int)');
  const trim = libc.func('int malloc_trim(size_t)');
  const mallinfo = libc.func('mallinfo', koffi.struct({ fields: koffi.array('uint32_t', MALLINFO.ints) }), []);
  const freeBytes = (): number => (mallinfo() as { fields: Uint32Array }).fields[MALLINFO.freeBytes]!;
  mallopt(M_MMAP_THRESHOLD, 8 * MiB);
  mallopt(M_TRIM_THRESHOLD, 128 * MiB);
  // Otherwise each of the compiler's threads keeps the most that it ever needed.
  mallopt(M_ARENA_MAX, 1);

  let restingBytes = 0;
  let usedMs = 0;
  let idleChecks = 0;
  setInterval(() => {
    const { user, system } = process.cpuUsage();
    const before = usedMs;
    usedMs = (user + system) / 1000;
    idleChecks = usedMs - before > IDLE_SHARE * IDLE_CHECK_MS ? 0 : idleChecks + 1;
    if (idleChecks === 0) {
      // What one kind of load has left seldom fits the next, which would come on top of it.
      dropUnusedPages();
      if (freeBytes() > STRANDED_BYTES) trim(0);
    }
    // V8 shrinks its young generation, of up to 32 MiB, only if little was allocated since the collection before.
    if (idleChecks >= IDLE_CHECKS - 1) collect({ type: 'minor' });
    if (idleChecks < IDLE_CHECKS || process.memoryUsage.rss() < restingBytes + SLACK_BYTES) return;
    dropSpares();
    if (V8 >= 13 && isHeapSmall()) collect(LAST_RESORT);
    else collect();
    trim(0);
    restingBytes = process.memoryUsage.rss();
  }, IDLE_CHECK_MS).unref();
}
