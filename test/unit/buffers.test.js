import { beforeEach, expect, test } from 'vitest';
import { addressOf, borrow, dropSpares, giveBack, share } from '../../src/base/buffers.js';
import { MiB } from '../../src/base/geometry.js';
import { Forwarder } from '../../src/chunk-server/forwarder.js';
import { StoreQueue } from '../../src/chunk-server/store-effects.js';
import { codec } from '../../src/protocol/wire.js';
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

test('neither a part of a borrowed buffer nor a foreign one is taken', () => {
  for (const buffer of [borrow(2 * MiB).subarray(MiB), borrow(MiB).subarray(), Buffer.alloc(MiB)]) {
    giveBack(buffer);
    expect(shareMemory(borrow(MiB), buffer)).toBe(false);
  }
});

test('large buffers suit direct I/O', () => {
  for (const length of [MiB / 16, MiB / 2 + 512, MiB]) expect(addressOf(borrow(length)) % 4096).toBe(0);
});

test('at most 16 MiB is kept', () => {
  const buffers = new Set(Array.from({ length: 40 }, () => borrow(MiB)));
  buffers.forEach(giveBack);
  const kept = Array.from({ length: 40 }, () => borrow(MiB)).filter((buffer) => buffers.has(buffer)).length;
  expect(kept).toBeGreaterThan(0);
  expect(kept).toBeLessThanOrEqual(16);
});
