import { closeSync, mkdtempSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { BLOCK } from '../../../src/base/geometry.js';
import { AioContext } from '../../../src/base/aio-context.js';
import { LONE_RUN, LoneReads } from '../../../src/store/lone-reads.js';

const BLOCKS = 16;
const RW_FLAGS = 3;
const contentOf = (block) => Buffer.alloc(BLOCK, block + 1);

/** Real reads of a real file. Whether one has ended in time is the test's to say, not the disk's. */
function rig() {
  const dir = mkdtempSync(join(tmpdir(), 'ashlar-lone-'));
  const path = join(dir, 'file');
  writeFileSync(path, Buffer.concat(Array.from({ length: BLOCKS }, (_, block) => contentOf(block))));
  const fd = openSync(path, 'r');
  onTestFinished(() => {
    closeSync(fd);
    rmSync(dir, { recursive: true });
  });
  const kernel = AioContext.open(1);
  const disk = { hung: false, submitted: 0 };
  const reads = new LoneReads({
    submit(blocks, count) {
      disk.submitted++;
      // Not every file system takes RWF_NOWAIT.
      blocks.blocks[RW_FLAGS] = 0;
      return kernel.submit(blocks, count);
    },
    collect(_, ended) {
      for (let done = disk.hung; !done;) kernel.collect(500, (...event) => (ended(...event), (done = true)));
    },
  });
  const readNow = (block, { idle = true, blocks = 1, from = fd } = {}) => {
    const into = Buffer.alloc(blocks * BLOCK);
    if (reads.read(from, into, block * BLOCK, idle)) return into;
    expect(into.some(Boolean)).toBe(false);
    return undefined;
  };
  const read = (...args) => nextTurn().then(() => readNow(...args));
  /** How many reads are declined before one is made. */
  const declined = async (block = 0) => {
    for (let count = 0; ; count++) {
      const data = await read(block);
      if (data) return (expect(data).toEqual(contentOf(block)), count);
    }
  };
  return { disk, read, readNow, declined };
}

test('reads are waited for once enough have come alone', async () => {
  const { read, declined } = rig();
  expect(await declined(3)).toBe(LONE_RUN);
  expect(await read(5, { blocks: 2 })).toEqual(Buffer.concat([contentOf(5), contentOf(6)]));
});

test.each([
  ['comes in the same turn as another', ({ readNow }) => readNow(1)],
  ['finds the disk at work', ({ read }) => read(1, { idle: false })],
  ['is large', ({ read }) => read(0, { blocks: BLOCKS })],
  ['reaches past the end', ({ read }) => read(BLOCKS - 1, { blocks: 2 })],
  ['is refused by the kernel', ({ read }) => read(1, { from: -1 })],
])('a read that %s is left to the ordinary way, as are the next few', async (_, act) => {
  const it = rig();
  await it.declined();
  expect(await act(it)).toBeUndefined();
  expect(await it.declined()).toBe(LONE_RUN);
});

test('a read that hangs is given up, and is never taken for a later one', async () => {
  const { disk, read, declined } = rig();
  await declined();
  Object.assign(disk, { hung: true, submitted: 0 });
  for (let n = 0; n < 50; n++) expect(await read(1)).toBeUndefined();
  expect(disk.submitted).toBe(1);
  disk.hung = false;
  expect(await read(2)).toEqual(contentOf(2));
});

test('a disk whose reads keep being given up is tried ever more rarely', async () => {
  const { disk, read } = rig();
  for (let n = 0; n < 1000; n++) await read(BLOCKS);
  expect(disk.submitted).toBeGreaterThan(1);
  expect(disk.submitted).toBeLessThan(10);
});

test("the kernel's wait ends when nothing comes", () => {
  const ended = [];
  AioContext.open(1).collect(1, (id) => ended.push(id));
  expect(ended).toEqual([]);
});
