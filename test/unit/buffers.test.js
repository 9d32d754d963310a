import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { beforeEach, describe, expect, test } from 'vitest';
import { addressOf, borrow, discard, dropSpares, giveBack, isBorrowed, share } from '../../src/base/buffers.js';
import { MiB } from '../../src/base/geometry.js';
import { HUGE_BUFFERS, HugeBuffers } from '../../src/base/huge-pages.js';
import { Forwarder } from '../../src/chunk-server/forwarder.js';
import { StoreQueue } from '../../src/chunk-server/store-effects.js';
import { codec } from '../../src/protocol/wire.js';
import { cutOff, Stage } from './mirror/stage.js';
import { Rig } from './store/rig.js';

beforeEach(dropSpares);

const shareMemory = (a, b) => a.buffer === b.buffer;

test('a buffer that was given back is lent again, once', () => {
  const buffer = borrow(MiB);
  giveBack(buffer);
  giveBack(buffer);
  expect(shareMemory(borrow(MiB), buffer)).toBe(true);
  expect(shareMemory(borrow(MiB), buffer)).toBe(false);
});

test('a buffer serves requests of nearly its length, and none is given a quarter more than it asks for', () => {
  const buffer = borrow(MiB / 2 + 512);
  giveBack(buffer);
  expect(shareMemory(borrow(MiB / 2 + 100 * 1024), buffer)).toBe(true);
  for (let length = MiB / 16; length <= 2 * MiB; length += 13 * 512) {
    const lent = borrow(length);
    expect(lent.length).toBe(length);
    expect(lent.buffer.byteLength).toBeLessThan(1.25 * length + 4096);
    giveBack(lent);
  }
});

test('discarding a buffer frees its pages, and leaves its neighbours alone', () => {
  const memory = Buffer.alloc(3 * MiB, 1);
  const [start, end] = [MiB - 100, 2 * MiB + 100];
  discard(memory.subarray(start, end));
  expect(memory.indexOf(0)).toBeGreaterThanOrEqual(start);
  expect(memory.lastIndexOf(0)).toBeLessThan(end);
  expect(memory.lastIndexOf(0) - memory.indexOf(0)).toBeGreaterThan(0.85 * MiB);
});

test('a write that goes through the journal needs its memory no longer than the call', async () => {
  const rig = await Rig.open({ geometry: undefined });
  const data = borrow(MiB / 2).fill(7);
  rig.store.setNote(1, '');
  new StoreQueue(rig.store, 1).stage({ epoch: 1, sequence: 1, kind: 'data', offset: 0, length: MiB / 2 }, data);
  expect(shareMemory(borrow(MiB / 2).fill(0), data)).toBe(true);
  rig.store.commit(1, 1, 1);
  await rig.durable();
  await rig.restart();
  expect((await rig.read(1, 0, MiB / 2)).equals(Buffer.alloc(MiB / 2, 7))).toBe(true);
});

test('a shared buffer is lent again only when each user has given it back', () => {
  const buffer = borrow(MiB);
  share(buffer);
  giveBack(buffer);
  expect(shareMemory(borrow(MiB), buffer)).toBe(false);
  giveBack(buffer);
  expect(shareMemory(borrow(MiB), buffer)).toBe(true);
});

test.each(['store', 'link'])('a write that is passed on keeps its memory while the %s still needs it', async (last) => {
  const rig = await Rig.open({ geometry: undefined });
  const data = borrow(MiB).fill(7);
  const sent = [];
  const peers = { queuedBytes: () => 0, send: (_, message) => sent.push(message) };
  new Forwarder(peers, rig.process.clock).forward('next', {
    type: 'prewrite',
    chunk: 1,
    forwarded: true,
    length: MiB,
    data,
  });
  rig.store.setNote(1, '');
  new StoreQueue(rig.store, 1).stage({ epoch: 1, sequence: 1, kind: 'data', offset: 0, length: MiB }, data);
  const finish = { store: () => rig.durable(), link: () => codec.surrenders(sent[0]) && giveBack(sent[0].data) };
  await finish[last === 'store' ? 'link' : 'store']();
  expect(shareMemory(borrow(MiB).fill(0), data)).toBe(false);
  await finish[last]();
  expect(shareMemory(borrow(MiB).fill(0), data)).toBe(true);
  rig.store.commit(1, 1, 1);
  expect((await rig.read(1, 0, MiB)).equals(Buffer.alloc(MiB, 7))).toBe(true);
});

describe("a host keeps a write's memory", () => {
  function write({ core }, letter) {
    const data = borrow(MiB).fill(letter);
    core.write({ offset: 0, length: MiB, data, done() {} });
    return data;
  }

  test.each(['mirror', 'quorum'])('until every replica has it, under %s', (protocol) => {
    const stage = new Stage({ protocol });
    const data = write(stage.host, 'v');
    stage.run(cutOff('c'));
    expect(isBorrowed(data)).toBe(true);
    stage.wait(300);
    expect([stage.copies(0), isBorrowed(data)]).toEqual(['vvv', false]);
  });

  test('while it has to be made again after a conflict', () => {
    const stage = new Stage({ shared: true });
    stage.rival.now = 5;
    write(stage.host, 'v');
    stage.run();
    const data = write(stage.rival, 'w');
    stage.run(({ type, sequence }) => type === 'intend' && sequence === 2);
    expect([stage.rival.aborts, isBorrowed(data)]).toEqual([['conflict'], true]);
    stage.wait(300);
    expect([stage.copies(0), isBorrowed(data)]).toEqual(['www', false]);
  });

  test('while it has to be made again in the next epoch', () => {
    const stage = new Stage();
    const data = write(stage.host, 'v');
    stage.run(cutOff('a', 'b', 'c'));
    stage.changeEpoch({ reporting: 'abc' });
    stage.tellHosts();
    expect([stage.host.aborts, isBorrowed(data)]).toEqual([['epoch'], true]);
    stage.wait(100);
    expect([stage.copies(0), isBorrowed(data)]).toEqual(['vvv', false]);
  });
});

describe('a buffer in huge pages', () => {
  const takeAll = (pool) => Array.from({ length: HUGE_BUFFERS + 4 }, () => pool.take()).filter(Boolean);

  test('overlaps no other, and keeps its data when its neighbour is given to the kernel', () => {
    const pool = new HugeBuffers();
    const buffers = takeAll(pool).map((buffer, n) => buffer.fill(n + 1));
    expect(buffers).toHaveLength(HUGE_BUFFERS);
    for (const n of [0, 3, 4, 5]) pool.put(buffers[n]);
    pool.shrink();
    const contents = buffers.map((buffer) => buffer[0] + buffer.at(-1));
    expect(contents).toEqual(buffers.map((_, n) => (n === 4 || n === 5 ? 0 : 2 * (n + 1))));
  });

  test('is given to the kernel after a period in which only others were used', () => {
    const pool = new HugeBuffers();
    const buffers = takeAll(pool).map((buffer) => buffer.fill(1));
    const keptCount = () => (pool.shrinkToUse(), buffers.filter((buffer) => buffer[0] === 1).length);
    for (const buffer of buffers) pool.put(buffer);
    expect(keptCount()).toBe(HUGE_BUFFERS);
    [pool.take(), pool.take(), pool.take()].forEach((buffer) => pool.put(buffer));
    expect(keptCount()).toBe(4);
    expect(keptCount()).toBe(0);
  });

  test('comes back once it is collected, but not while a part of it is in use', async () => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const pool = new HugeBuffers();
    const part = takeAll(pool)[0].fill(1).subarray(0, 10);
    const again = [];
    await expect.poll(() => (collect(), again.push(...takeAll(pool))), { timeout: 30_000 }).toBe(HUGE_BUFFERS - 1);
    for (const buffer of again) buffer.fill(2);
    expect(part).toEqual(Buffer.alloc(10, 1));
  });
});

test('neither a part of a borrowed buffer nor a foreign one is taken', () => {
  for (const buffer of [borrow(2 * MiB).subarray(MiB), borrow(MiB).subarray(), Buffer.alloc(MiB)]) {
    giveBack(buffer);
    expect(shareMemory(borrow(MiB), buffer)).toBe(false);
  }
});

test('large buffers suit direct I/O', () => {
  for (const length of [MiB / 16, MiB / 2 + 512, MiB]) expect(addressOf(borrow(length)) % 4096).toBe(0);
});

test('only the last 8 MiB of ordinary memory that came back are kept', () => {
  const buffers = new Set(Array.from({ length: 40 }, () => borrow(2 * MiB)));
  buffers.forEach(giveBack);
  const places = Array.from({ length: 40 }, () => [...buffers].indexOf(borrow(2 * MiB)));
  expect(places.filter((place) => place >= 0)).toEqual([39, 38, 37, 36]);
});
