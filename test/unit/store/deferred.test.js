// Table entries that wait in the catalog for their table's turn.
import { expect, test } from 'vitest';
import { MiB } from '../../../src/base/geometry.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

const TURNS = 8;
const EXTENTS = 32;
const range = (count) => Array.from({ length: count }, (_, n) => n);

function rootOf({ disk }) {
  const block = disk.peek('superblock-a');
  return JSON.parse(block.toString('utf8', 20, 20 + block.readUInt32LE(16)));
}

async function checkpoints(rig, count = 1) {
  for (let n = 0; n < count; n++) await rig.settle(rig.store.setOwner('mine'));
}

/** Chunk 1 is full, and the first block of each extent has been overwritten since its table was written. */
async function overwritten(geometry, options) {
  const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, journalBytes: MiB, ...geometry }, ...options });
  rig.content = pattern(1, EXTENTS * EXTENT);
  rig.overwrite = (block, tag) => {
    for (const n of range(EXTENTS)) {
      const data = pattern(tag + n, BLOCK);
      data.copy(rig.content, n * EXTENT + block * BLOCK);
      rig.write(1, n * EXTENT + block * BLOCK, data);
    }
  };
  rig.write(1, 0, Buffer.from(rig.content));
  await checkpoints(rig);
  rig.overwrite(0, 100);
  await checkpoints(rig);
  return rig;
}

const expectWhole = async (rig, id = 1, content = rig.content) =>
  expect((await rig.read(id, 0, content.length))?.equals(content), `chunk ${id}`).toBe(true);

test('under writes to every extent, each table is written once in eight checkpoints', async () => {
  const rig = await overwritten();
  const written = [];
  for (const turn of range(2 * TURNS)) {
    const before = rig.disk.peek('tables-0');
    rig.overwrite(turn % 4, 1000 * (turn + 1));
    await checkpoints(rig);
    const after = rig.disk.peek('tables-0');
    const differs = (at) => before.compare(after, at, at + BLOCK, at, at + BLOCK) !== 0;
    written.push(range(after.length / BLOCK).filter((slot) => differs(slot * BLOCK)).length);
    await expectWhole(rig);
  }
  expect(written).toEqual(Array(2 * TURNS).fill(EXTENTS / TURNS));
});

test.each([
  ['one generation', { catalogSlackBytes: MiB }, (generations) => generations === 1],
  ['new generations', { catalogSlackBytes: 0 }, (generations) => generations > 2],
])('entries outlast power losses in %s of the catalog, until their tables have them', async (_, geometry, isRight) => {
  const rig = await overwritten(geometry, { paired: true });
  let last;
  for (const life of range(2 * TURNS)) {
    // The catalog is compacted only once the maps have been checked.
    await rig.idle();
    if (life < TURNS) {
      last = rootOf(rig).turn;
      rig.overwrite(life % 3, 1000 * (life + 1));
    }
    await checkpoints(rig);
    await rig.restart('powerLoss');
    await expectWhole(rig);
    expect(rig.store.parts.deferred.all.length > 0, `life ${life}`).toBe(rootOf(rig).turn <= last + TURNS);
  }
  expect(rootOf(rig).catalogs.at(-1).generation).toSatisfy(isRight);
  rig.stop();
  for (const disk of [...rig.disks]) {
    rig.disks = [disk];
    await rig.open({ readOnly: true });
    await expectWhole(rig);
    await rig.close();
  }
});

test('a deferred entry gives its block the new stamp', async () => {
  const rig = await overwritten();
  await rig.restart('powerLoss', { readOnly: true });
  const runs = await rig.changes(1, { offset: 0, length: EXTENTS * EXTENT }, 1);
  expect(runs.map(({ offset, length, stamp }) => [offset, length, stamp])).toEqual(
    range(EXTENTS).map((n) => [n * EXTENT, BLOCK, n + 2]),
  );
});

/** Each leaves the slots that have deferred entries free. */
const ENDINGS = {
  'is dropped': async (rig) => {
    rig.store.drop(1);
    await checkpoints(rig);
  },
  'moves out with its clone': async (rig) => {
    rig.store.clone(1, 3, '');
    for (const id of [1, 3]) for (const n of range(EXTENTS)) rig.write(id, n * EXTENT + BLOCK, pattern(id, BLOCK));
    await checkpoints(rig);
  },
  'is lost with its part of the catalog': async (rig) => {
    rig.stop();
    for (const name of rig.disk.names().filter((name) => name.startsWith('catalog-'))) {
      const file = rig.disk.peek(name);
      for (let at = 0; at < file.length; at += BLOCK) if (file[at + 10] === 0) rig.disk.damage(name, at);
    }
    expect([...(await rig.open()).chunkIds()]).toEqual([]);
  },
};

test.each(Object.keys(ENDINGS))("a slot's next user gets no entry of one that %s", async (ending) => {
  const rig = await overwritten();
  await ENDINGS[ending](rig);
  await rig.restart('powerLoss');
  expect(range(EXTENTS).filter((n) => rig.store.parts.deferred.placeOf(n + 1))).toEqual([]);
  await rig.idle();
  const content = pattern(7, EXTENTS * EXTENT);
  rig.write(2, 0, content);
  for (const turn of range(TURNS + 1)) {
    await checkpoints(rig);
    if (turn === 0) await rig.restart('powerLoss');
    await expectWhole(rig, 2, content);
  }
  expect(rig.locate('data-0', content.subarray(0, EXTENT))).toBeLessThanOrEqual(EXTENTS * EXTENT);
});

test('a clone that stays in a slot keeps the entries of the chunk that moves out', async () => {
  const rig = await overwritten();
  const shared = Buffer.from(rig.content);
  rig.store.clone(1, 2, '');
  rig.overwrite(1, 200);
  await checkpoints(rig);
  await rig.restart('powerLoss');
  await expectWhole(rig);
  await expectWhole(rig, 2, shared);
});

test('a table that cannot be read costs no deferred entry, and is replaced after the store has stopped once', async () => {
  const rig = await overwritten();
  rig.stop();
  let isBad = true;
  const open = rig.disk.open.bind(rig.disk);
  rig.disk.open = async (name) => {
    const file = await open(name);
    const fails = (position) => isBad && name === 'tables-0' && position === BLOCK;
    return {
      ...file,
      readAtOnce: (into, position) => !fails(position) && file.readAtOnce(into, position),
      read: (into, position) => (fails(position) ? Promise.reject(new Error('EIO')) : file.read(into, position)),
    };
  };
  const readable = async () => [await rig.read(1, 0, BLOCK), await rig.read(1, BLOCK, BLOCK)];
  await rig.open();
  expect(await readable()).toEqual([pattern(100, BLOCK), undefined]);
  await expect(checkpoints(rig, TURNS)).rejects.toThrow('cannot read the checksums of slot 1');
  await rig.world.runUntil(() => rig.failure, 1000);
  await rig.open({ after: rig.failure });
  isBad = false;
  await checkpoints(rig, 2 * TURNS);
  await rig.restart('powerLoss');
  expect(await readable()).toEqual([pattern(100, BLOCK), undefined]);
});
