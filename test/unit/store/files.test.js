import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  closeSync,
  constants,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  rmSync,
  statfsSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { constants as system, tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { build } from 'esbuild';
import koffi from 'koffi';
import { expect, onTestFinished, test, vi } from 'vitest';
import { alignedBuffer } from '../../../src/base/buffers.js';
import { MiB } from '../../../src/base/geometry.js';
import { Aio } from '../../../src/store/aio.js';
import { openDisk } from '../../../src/store/file-disk.js';
import { BLOCK, pattern } from './rig.js';
import { CHUNK_BYTES, nthWrite, openReal } from './writer.js';

const errors = system.errno;
const TMPFS_MAGIC = 0x01021994;

function directory() {
  const path = mkdtempSync(join(tmpdir(), 'ashlar-store-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

function cachedPages(fd, length) {
  const [PROT_READ, MAP_SHARED] = [1, 1];
  const libc = koffi.load('libc.so.6');
  const address = libc.func('void *mmap(void *, size_t, int, int, int, long)')(
    null,
    length,
    PROT_READ,
    MAP_SHARED,
    fd,
    0,
  );
  const pages = Buffer.alloc(length / BLOCK);
  expect(libc.func('int mincore(void *, size_t, void *)')(address, length, pages)).toBe(0);
  libc.func('int munmap(void *, size_t)')(address, length);
  return pages.filter((page) => page & 1).length;
}

test('a missing directory, a file and a directory in use are refused', async () => {
  const path = directory();
  await expect(openDisk(join(path, 'absent'))).rejects.toMatchObject({ code: 'not-found' });
  writeFileSync(join(path, 'file'), '');
  await expect(openDisk(join(path, 'file'))).rejects.toThrow(/is not a directory/);
  const disk = await openDisk(path);
  await expect(openDisk(path)).rejects.toMatchObject({ code: 'in-use' });
  disk.close();
  (await openDisk(path)).close();
});

test.each([false, true])('all kinds of I/O see each other, and zeros past the end (uncached: %s)', async (uncached) => {
  const disk = await openDisk(directory());
  const file = await disk.open('file', uncached);
  await file.write([pattern(1, BLOCK), pattern(2, BLOCK)], 0);
  await file.writeThrough(pattern(3, 2 * MiB), BLOCK);
  await file.writeThrough(pattern(4, 100), BLOCK + 2 * MiB);
  await file.punch(BLOCK, BLOCK);
  const parts = [pattern(1, BLOCK), Buffer.alloc(BLOCK), pattern(3, 2 * MiB - BLOCK), pattern(4, 100)];
  const expected = Buffer.concat(parts, 3 * MiB);
  expect(readFileSync(join(disk.path, 'file')).equals(Buffer.concat(parts))).toBe(true);
  for (const how of ['read', 'readThrough']) {
    for (const [from, to] of [
      [0, 3 * MiB],
      [BLOCK - 7, 3 * BLOCK],
      [2 * MiB, 2 * MiB + 4 * BLOCK],
    ]) {
      const found = Buffer.alloc(to - from, 0xee);
      await file[how](found, from);
      expect(found.equals(expected.subarray(from, to))).toBe(true);
    }
  }
  await file.close();
  disk.close();
});

test('an uncached file takes more transfers at once than the kernel is given, and leaves none in the cache', async () => {
  const disk = await openDisk(directory());
  const file = await disk.open('file', true);
  const blocks = Array.from({ length: 1000 }, (_, n) => pattern(n + 1, BLOCK));
  const pieces = blocks.map((block, n) => ({
    data: [block.subarray(0, 100), block.subarray(100)],
    position: n * BLOCK,
  }));
  await Promise.all(pieces.slice(900).map(({ data, position }) => file.write(data, position)));
  expect(await file.scatter(pieces.slice(0, 900))).toEqual([]);
  await file.sync();
  const found = blocks.map((_, n) => (n % 2 ? alignedBuffer(BLOCK) : Buffer.alloc(BLOCK + 1).subarray(1)));
  await Promise.all(found.map((into, n) => file.read(into, n * BLOCK)));
  expect(Buffer.concat(found).equals(Buffer.concat(blocks))).toBe(true);

  await file.writeThrough((blocks[0] = pattern(5000, BLOCK)), 0);
  const path = join(disk.path, 'file');
  const fd = openSync(path, 'r');
  expect(cachedPages(fd, BLOCK * blocks.length) > 0).toBe(statfsSync(path).type === TMPFS_MAGIC);
  expect(readFileSync(fd).equals(Buffer.concat(blocks))).toBe(true);
  expect(cachedPages(fd, BLOCK * blocks.length)).toBeGreaterThan(0);
  closeSync(fd);
  await file.close();
  disk.close();
});

test.each([false, true])('a scatter returns the pieces that it leaves out (uncached: %s)', async (uncached) => {
  const disk = await openDisk(directory());
  const file = await disk.open('file', uncached);
  const lengths = [BLOCK, MiB, 2 * MiB, 100, 3 * BLOCK, MiB];
  const pieces = lengths.map((length, n) => ({ data: [pattern(n + 1, length)], position: 2 * n * MiB }));
  const left = await file.scatter(pieces);
  expect(left).toContain(pieces[2]);
  expect(left.filter((piece) => piece !== pieces[2] && piece !== pieces[3])).toEqual([]);
  for (const { data, position } of left) await file.write(data, position);
  const expected = Buffer.alloc(11 * MiB);
  for (const { data, position } of pieces) data[0].copy(expected, position);
  expect(readFileSync(join(disk.path, 'file')).equals(expected)).toBe(true);
  await file.close();
  disk.close();
});

test("the kernel's asynchronous I/O says which transfers it did not finish, and finishes the others", async () => {
  const aio = Aio.open();
  const fd = openSync(join(directory(), 'file'), constants.O_RDWR | constants.O_CREAT | constants.O_DIRECT);
  const data = alignedBuffer(2 * BLOCK).fill('data');
  const spans = [0, BLOCK].map((at) => ({ at, length: BLOCK, position: at }));
  const unmapped = { at: 2 ** 50, length: BLOCK, position: BLOCK };
  expect(await aio.write(fd, data, [spans[0], unmapped])).toEqual([BLOCK]);
  const writes = [aio.write(fd, data, spans), aio.write(fd, data, []), aio.write(-1, data, spans)];
  expect(await Promise.all(writes)).toEqual([[], [], [0, BLOCK]]);
  const into = alignedBuffer(2 * BLOCK);
  expect(await Promise.all([aio.read(fd, into, BLOCK), aio.read(-1, into, 0)])).toEqual([false, false]);
  // Not every file system can promise a read that never waits for a lock.
  if (await aio.read(fd, into, 0)) expect(into.equals(data)).toBe(true);
  expect(aio.idle).toBe(true);
  closeSync(fd);
});

test('a prompt write that is refused may be made again, but one that fails may not', async () => {
  const aio = Aio.open();
  const path = join(directory(), 'file');
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_DIRECT | constants.O_DSYNC);
  onTestFinished(() => closeSync(fd));
  const data = alignedBuffer(BLOCK).fill('data');
  expect(await Promise.all(Array.from({ length: 9 }, () => aio.writePromptly(-1, data, 0)))).toEqual(
    Array(9).fill(false),
  );

  // No disk fails on demand, so a stand-in for the kernel gives the outcome.
  const outcomeOf = (bytes) => {
    const submit = vi.spyOn(aio.context, 'submit').mockImplementation((_, count) => count);
    const write = aio.writePromptly(fd, data, 0);
    submit.mockRestore();
    aio.collected(aio.promptWrites.firstId + aio.promptWrites.flying.findIndex(Boolean), bytes);
    return write;
  };
  expect([await outcomeOf(BLOCK), await outcomeOf(512), await outcomeOf(-errors.EAGAIN)]).toEqual([true, false, false]);
  await expect(outcomeOf(-errors.EIO)).rejects.toMatchObject({ code: 'EIO' });
  expect(aio.idle).toBe(true);
});

test('a try at a read succeeds only with all of the bytes', async () => {
  const disk = await openDisk(directory());
  const file = await disk.open('file', true);
  await file.writeThrough(pattern(1, 2 * BLOCK), 0);
  const into = alignedBuffer(2 * BLOCK).fill(0);
  expect(await file.tryRead(into, BLOCK)).toBe(false);
  // Not every file system can promise a read that never waits for a lock.
  const fd = openSync(join(disk.path, 'file'), constants.O_RDONLY | constants.O_DIRECT);
  const offered = await Aio.open().read(fd, alignedBuffer(BLOCK), 0);
  expect([await file.tryRead(into.fill(0), 0), into.equals(pattern(1, 2 * BLOCK))]).toEqual([offered, offered]);
  closeSync(fd);
  await file.close();
  disk.close();
});

test('the event loop makes small synced writes itself only while the disk is quick on the whole', async () => {
  const disk = await openDisk(directory());
  const file = await disk.open('file', true);
  let [now, takesMs, writes] = [0, 0, 0];
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += takesMs));
  onTestFinished(() => clock.mockRestore());
  const data = alignedBuffer(BLOCK);
  /** How many of these writes were made at once. */
  const atOnce = async (count, ms) => {
    let made = 0;
    takesMs = ms;
    for (let n = 0; n < count; n++) {
      if (file.writeThroughAtOnce(data.fill(++writes), 0)) made++;
      else await file.writeThrough(data, 0);
      expect(readFileSync(join(disk.path, 'file'))).toEqual(data);
    }
    return made;
  };
  expect(await atOnce(20, 5)).toBe(0);
  await atOnce(60, 0.1);
  expect([await atOnce(1, 8), await atOnce(20, 0.1)]).toEqual([1, 20]);
  expect(file.writeThroughAtOnce(alignedBuffer(MiB), 0)).toBe(false);
  expect(file.writeThroughAtOnce(alignedBuffer(2 * BLOCK).subarray(1, BLOCK + 1), 0)).toBe(false);
  expect(await atOnce(20, 10)).toBe(2);
  await file.close();
  disk.close();
});

test('an uncached write that the disk refuses names the error', async () => {
  const path = directory();
  writeFileSync(join(path, 'file'), pattern(1, BLOCK));
  const disk = await openDisk(path, { readOnly: true });
  const file = await disk.open('file', true);
  expect(await file.scatter([{ data: [pattern(2, BLOCK)], position: 0 }])).toHaveLength(1);
  await expect(file.write([pattern(2, BLOCK)], 0)).rejects.toMatchObject({ code: 'EBADF' });
  await file.close();
  disk.close();
});

test('dropping a chunk gives its space back to the file system', async () => {
  const disk = await openDisk(directory());
  const store = await openReal(disk, { geometry: { journalBytes: MiB } });
  const taken = () => statSync(join(disk.path, 'data-0')).blocks * 512;
  store.setNote(1, '');
  store.install(1, { offset: 0, length: 4 * MiB, kind: 'data', stamp: 1, data: pattern(1, 4 * MiB) });
  await new Promise((resolve) => store.whenDurable(resolve));
  expect(taken()).toBeGreaterThanOrEqual(4 * MiB);
  store.drop(1);
  await expect.poll(taken, { timeout: 30_000 }).toBeLessThan(MiB / 8);
  await store.close();
  disk.close();
});

test('every acknowledged write survives kill -9', async () => {
  const root = directory();
  const [path, program] = [join(root, 'store'), join(root, 'writer.mjs')];
  mkdirSync(path);
  const native = Object.fromEntries(['koffi', '@node-rs/crc32'].map((name) => [name, import.meta.resolve(name)]));
  await build({
    stdin: {
      contents: "import { writeForEver } from './writer.js'; await writeForEver(process.argv[2]);",
      resolveDir: import.meta.dirname,
    },
    bundle: true,
    platform: 'node',
    format: 'esm',
    alias: native,
    external: Object.values(native),
    outfile: program,
  });

  let id;
  for (const rounds of [3, 25, 40]) {
    const child = spawn(process.execPath, [program, path], { stdio: ['ignore', 'pipe', 'inherit'] });
    const exited = once(child, 'exit');
    const acknowledged = [];
    for await (const line of createInterface(child.stdout)) {
      if (acknowledged.push(Number(line)) === rounds) child.kill('SIGKILL');
    }
    expect(await exited).toEqual([null, 'SIGKILL']);

    // Read-only, so that the next writer is the one to recover.
    const disk = await openDisk(path, { readOnly: true });
    const store = await openReal(disk, { readOnly: true });
    expect(store.id).toBe((id ??= store.id));
    const { last, staged } = store.chunk(1);
    expect(last.sequence).toBeGreaterThanOrEqual(acknowledged.at(-1));
    const expected = Buffer.alloc(CHUNK_BYTES);
    for (let n = 1; n <= last.sequence - staged.length; n++) nthWrite(n).data.copy(expected, nthWrite(n).offset);
    expect((await store.read(1, 0, CHUNK_BYTES)).equals(expected)).toBe(true);
    await store.close();
    disk.close();
  }
});
