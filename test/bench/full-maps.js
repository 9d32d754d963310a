import { systemClock } from '../../dist/base/clock.js';
import { BLOCK, CHUNK_BYTES } from '../../dist/base/geometry.js';
import { openDisk } from '../../dist/store/file-disk.js';
import { openStore } from '../../dist/store/open.js';
import { ENTRY_BYTES, HEAD_BYTES, PAGE_EXTENTS } from '../../dist/store/page.js';
import { UNLOGGED } from '../cluster/harness.js';

const CHUNKS_PER_CHECKPOINT = 256;
const FULL = new DataView(new Uint8Array(ENTRY_BYTES).fill(0xff, HEAD_BYTES).buffer);

/**
 * Makes a stopped server's maps say that each chunk is stored to its end, as they would on a disk of that size. The
 * data that this adds does not exist, so a block past a chunk's first extent must be written before it is read.
 */
export async function fillMaps(dataDir) {
  const disk = await openDisk(dataDir);
  const store = await openStore({ disk, clock: systemClock, random: Math.random, log: UNLOGGED, onFailure() {} });
  await store.upkeep.readMaps();
  const { state, content, slots, files, geometry } = store.parts;
  let slot;
  for (const [done, chunk] of [...state.chunks.all()].entries()) {
    for (let index = 1; index < CHUNK_BYTES / geometry.extentBytes; index++) {
      const extent = chunk.extent(index);
      slot = slots.take(false);
      extent.page.load(index % PAGE_EXTENTS, FULL, 0);
      extent.moveTo({ slot, nonce: slot });
      slots.retain(slot);
    }
    chunk.unsaved = 'all';
    content.touch(chunk);
    if (done % CHUNKS_PER_CHECKPOINT === 0) await store.upkeep.checkpoint();
  }
  await files.land(slot, Buffer.alloc(BLOCK));
  await store.close();
  disk.close();
}
