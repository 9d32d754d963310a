// Writes to a store in real files until it is killed, and prints the number of each write once it is durable.
import { writeSync } from 'node:fs';
import { systemClock } from '../../../src/base/clock.js';
import { openDisk } from '../../../src/store/file-disk.js';
import { openStore } from '../../../src/store/open.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, EXTENT, pattern, quietLog } from './rig.js';

export const CHUNK_BYTES = 16 * EXTENT;

export function nthWrite(n) {
  const length = [512, BLOCK, BLOCK, EXTENT, BLOCK][n % 5];
  return { offset: ((n * 7919) % (CHUNK_BYTES / length)) * length, length, data: pattern(n, length) };
}

export const openReal = (disk, options) =>
  openStore({
    disk,
    clock: systemClock,
    random: Math.random,
    log: quietLog,
    geometry: TINY_GEOMETRY,
    onFailure(error) {
      throw error;
    },
    ...options,
  });

export async function writeForEver(path) {
  const store = await openReal(await openDisk(path));
  store.setNote(1, '');
  for (const { sequence } of [...store.chunk(1).staged]) store.commit(1, sequence, sequence);
  for (let n = (store.chunk(1).last?.sequence ?? 0) + 1; ; n++) {
    const { offset, length, data } = nthWrite(n);
    store.stage(1, { epoch: 1, sequence: n, kind: 'data', offset, length }, data);
    if (n % 3 === 0) {
      await new Promise((resolve) => store.whenDurable(resolve));
      writeSync(1, `${n}\n`);
    }
    store.commit(1, n, n);
  }
}
