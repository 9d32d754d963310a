import { setFlagsFromString } from 'node:v8';

/**
 * For processes that pass much data through a small heap. V8 counts buffers toward the next full collection, and so
 * marks that heap incrementally almost without a break, which halves large reads and writes. Collecting in one step
 * instead takes a few milliseconds.
 */
export function collectInOneStep(): void {
  setFlagsFromString('--no-incremental-marking');
}
