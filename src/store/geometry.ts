import { assert } from '../base/errors.js';
import { BLOCK, GiB, MiB } from '../base/geometry.js';

export const FORMAT_VERSION = 3;
/** An extent's table fills one block, and its bitmap 32 bytes, at this size. */
const MAX_EXTENT_BYTES = MiB;

/** The sizes that a store is formatted with. */
export interface Geometry {
  /** The unit of mapping, of sharing and of copying on write. */
  extentBytes: number;
  journalBytes: number;
  /** Keeps each data file below the size limits of file systems. */
  slotsPerFile: number;
  cachedTables: number;
  /** How far the catalog may outgrow twice its content before it is compacted. */
  catalogSlackBytes: number;
  /** The most data that staged writes may hold in memory. */
  stagedBytes: number;
  /** Space on the file system that new data may not take. */
  reserveBytes: number;
}

export function defaultGeometry(fileSystemBytes: number): Geometry {
  const share = (most: number, parts: number): number =>
    Math.min(most, Math.ceil(fileSystemBytes / parts / MiB) * MiB || most);
  return {
    extentBytes: MiB,
    journalBytes: share(64 * MiB, 32),
    slotsPerFile: 2 ** 20,
    cachedTables: 4096,
    catalogSlackBytes: share(8 * MiB, 256),
    stagedBytes: 128 * MiB,
    reserveBytes: share(GiB, 8),
  };
}

export function checkGeometry({ extentBytes, journalBytes }: Geometry): void {
  assert(extentBytes >= BLOCK && MAX_EXTENT_BYTES % extentBytes === 0, 'an extent is a power of two up to 1 MiB');
  assert(journalBytes >= 2 * BLOCK && journalBytes % BLOCK === 0, 'the journal holds whole blocks');
}

/** Calls `visit` with each longest run of consecutive integers in [from, to) that pass `test`. */
export function forEachRun(
  from: number,
  to: number,
  test: (index: number) => boolean,
  visit: (first: number, count: number) => void,
): void {
  for (let first = from; first < to; first++) {
    if (!test(first)) continue;
    let end = first + 1;
    while (end < to && test(end)) end++;
    visit(first, end - first);
    first = end;
  }
}

/** Sorts integers into runs of consecutive ones, none of which crosses a multiple of `unit`. */
export function runsOf(numbers: Iterable<number>, unit: number, longest = unit): number[][] {
  const runs: number[][] = [];
  for (const number of Uint32Array.from(numbers).sort()) {
    const run = runs.at(-1);
    if (run?.at(-1) === number - 1 && number % unit !== 0 && run.length < longest) run.push(number);
    else runs.push([number]);
  }
  return runs;
}

/** Sorts the numbers below `count`, each of which stands for a block of a slot. */
export function inDiskOrder(count: number, slotOf: (n: number) => number, blockOf: (n: number) => number): Uint32Array {
  assert(count <= 2 ** 24, 'a checkpoint has at most sixteen million blocks');
  // A sort without a comparing function is many times quicker. Each key is two words, the lower first.
  const words = new Uint32Array(2 * count);
  for (let n = 0; n < count; n++) {
    words[2 * n] = (blockOf(n) << 24) | n;
    words[2 * n + 1] = slotOf(n);
  }
  new BigUint64Array(words.buffer).sort();
  for (let n = 0; n < count; n++) words[n] = words[2 * n]! & (2 ** 24 - 1);
  return words.subarray(0, count);
}
