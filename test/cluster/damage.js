// Damages stored data without knowing the store's format: blocks are found by what they contain.
import { closeSync, openSync, readdirSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { BLOCK, MiB } from '../../src/base/geometry.js';

const label = (block) => `<block ${block}>`;

/** Data in which each block starts with a label of its own. */
export function labelledData(bytes) {
  const data = Buffer.alloc(bytes, 'filler');
  for (let block = 0; block * BLOCK < bytes; block++) data.write(label(block), block * BLOCK);
  return data;
}

/** Overwrites a byte of each of those blocks, wherever `dir` holds it. Fails if one is nowhere. */
export function damageBlocks(dir, blocks) {
  const missing = new Set(blocks);
  const window = Buffer.alloc(4 * MiB + BLOCK);
  for (const entry of readdirSync(dir, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const fd = openSync(join(entry.parentPath, entry.name), 'r+');
    for (let at = 0, length; (length = readSync(fd, window, 0, window.length, at)) > 0; at += window.length - BLOCK) {
      for (const block of blocks) {
        const found = window.subarray(0, length).indexOf(label(block));
        if (found < 0) continue;
        writeSync(fd, '!', at + found);
        missing.delete(block);
      }
    }
    closeSync(fd);
  }
  if (missing.size > 0) throw new Error(`${dir} holds no copy of the blocks ${[...missing].join(', ')}`);
}
