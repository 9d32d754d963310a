import { BLOCK, MiB } from '../../base/geometry.js';

/** Every file system, partition table and volume manager in common use leaves a mark within this many bytes. */
export const START_BYTES = MiB;

/**
 * A volume's first block while a file system is being written to it. A later version must still know it, to finish
 * what this one began.
 */
export const CLAIM = Buffer.alloc(BLOCK);
CLAIM.write('Ashlar is formatting this volume. It holds no data yet. (1)\n');

/** Judges the first `START_BYTES` of a device. A short read proves nothing, and so counts as data. */
export function judgeStart(start: Buffer): 'blank' | 'claimed' | 'data' {
  if (start.length !== START_BYTES) return 'data';
  if (start.subarray(0, BLOCK).equals(CLAIM)) return 'claimed';
  return start.equals(Buffer.alloc(START_BYTES)) ? 'blank' : 'data';
}
