import { setImmediate } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { differences, Model, observe } from './model.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

const OLD = pattern(0x11223344, EXTENT);
const NEW = pattern(0x55667788, BLOCK);
const SUPERBLOCKS = ['superblock-a', 'superblock-b', 'superblock-c'];
const catalogs = (disk) => disk.names().filter((name) => name.startsWith('catalog-'));
const contents = (disk) => disk.names().map((name) => [name, crc32(disk.peek(name))]);

/** Chunk 1 has OLD in its slot, and chunk 2 has NEW in the last group of the journal. The power is off. */
async function stored(options) {
  const rig = await Rig.open(options);
  await rig.settle(rig.store.setOwner('mine'));
  rig.write(1, 0, OLD);
  await rig.reopen();
  rig.write(2, 0, NEW);
  await rig.durable();
  rig.id = rig.store.id;
  rig.stop();
  return rig;
}

async function expectWhole(rig, options) {
  const store = await rig.open(options);
  expect([store.id, store.owner]).toEqual([rig.id, 'mine']);
  expect([(await rig.read(1, 0, EXTENT))?.equals(OLD), (await rig.read(2, 0, BLOCK))?.equals(NEW)]).toEqual([
    true,
    true,
  ]);
}

async function expectAmnesia(rig) {
  const { id, owner } = await rig.open();
  expect(id).not.toBe(rig.id);
  expect(owner).toBe('mine');
  rig.write(3, 0, NEW);
  await rig.durable();
  await rig.restart('powerLoss');
  expect(rig.store.id).toBe(id);
  expect((await rig.read(3, 0, BLOCK)).equals(NEW)).toBe(true);
}

describe('one directory', () => {
  test.each([
    ['its data', (rig) => rig.disk.damage('data-0', rig.locate('data-0', OLD) + BLOCK + 5)],
    ['its table entry', (rig) => rig.disk.damage('tables-0', (rig.locate('data-0', OLD) / EXTENT) * BLOCK + 16)],
  ])('a block with damage to %s is unknown until it is overwritten whole', async (_, damage) => {
    const rig = await stored();
    damage(rig);
    expect((await rig.open()).id).toBe(rig.id);
    expect(await rig.read(1, 0, EXTENT)).toBeUndefined();
    expect((await rig.read(1, 0, BLOCK)).equals(OLD.subarray(0, BLOCK))).toBe(true);
    const runs = await rig.changes(1, { offset: 0, length: EXTENT }, 0);
    expect(runs.map(({ kind, stamp }) => `${kind} ${stamp}`)).toEqual(['data 1', 'unknown 1', 'data 1']);

    rig.store.clone(1, 4, '');
    rig.write(1, BLOCK, pattern(9, 512));
    rig.write(4, 0, NEW);
    await rig.reopen();
    for (const id of [1, 4]) expect(await rig.scrub(id)).toEqual([{ offset: BLOCK, length: BLOCK }]);
    rig.write(1, BLOCK, NEW);
    rig.store.install(4, { offset: BLOCK, length: BLOCK, kind: 'data', stamp: 1, data: NEW });
    await rig.reopen();
    for (const id of [1, 4]) expect(await rig.scrub(id)).toEqual([]);
  });

  test('a block at the wrong address is unknown, even with its table entry', async () => {
    const rig = await stored();
    const table = rig.disk.peek('tables-0');
    const at = (rig.locate('data-0', OLD) / EXTENT) * BLOCK;
    table.copy(table, at + 16, at, at + 16);
    rig.disk.poke('tables-0', table);
    await rig.open();
    expect(await rig.scrub(1)).toEqual([{ offset: BLOCK, length: BLOCK }]);
  });

  const losses = (names) =>
    names.flatMap((name) => [
      [name, 'deleted', undefined],
      [name, 'truncated', Buffer.alloc(0)],
    ]);

  test.each(losses(['data-0', 'tables-0']))(
    'with %s %s, its blocks are unknown and not zeros',
    async (name, _, rest) => {
      const rig = await stored();
      rig.disk.poke(name, rest);
      await rig.open();
      expect(await rig.read(1, 0, BLOCK)).toBeUndefined();
      expect(await rig.scrub(1)).toEqual([{ offset: 0, length: EXTENT }]);
    },
  );

  test.each([
    ['deleted', (rig) => rig.disk.poke('journal')],
    ['truncated', (rig) => rig.disk.poke('journal', Buffer.alloc(0))],
    ['damaged in its last group', (rig) => rig.disk.damage('journal', rig.locate('journal', NEW.subarray(0, 64)))],
  ])('with the journal %s, the store takes a new id and keeps the rest for salvage', async (_, damage) => {
    const rig = await stored();
    damage(rig);
    await expectAmnesia(rig);
    expect([...rig.store.chunkIds()].sort()).toEqual([1, 3]);
    expect((await rig.read(1, 0, EXTENT)).equals(OLD)).toBe(true);
  });

  test.each([
    ['deleted', (disk, name) => disk.poke(name)],
    ['damaged', (disk, name) => disk.damage(name, 30)],
  ])('a catalog may be %s in one copy, again and again, but not in both', async (_, damage) => {
    const rig = await stored();
    for (const copy of [0, 1]) {
      damage(rig.disk, catalogs(rig.disk)[copy]);
      await expectWhole(rig);
      rig.stop();
    }
    for (const name of catalogs(rig.disk)) damage(rig.disk, name);
    await expectAmnesia(rig);
  });

  test('any superblock is enough, and without one the directory is refused', async () => {
    const rig = await stored();
    for (const kept of SUPERBLOCKS) {
      const [damaged, deleted] = SUPERBLOCKS.filter((name) => name !== kept);
      rig.disk.damage(damaged, 40);
      rig.disk.poke(deleted);
      await expectWhole(rig);
      rig.stop();
    }
    for (const name of SUPERBLOCKS) rig.disk.poke(name);
    await expect(rig.open()).rejects.toThrow(/every superblock in \/first is damaged or missing/);
  });

  test('random bit flips give the right data, unknown blocks or a new id', async () => {
    const outcomes = new Set();
    for (let seed = 1; seed <= 20; seed++) {
      const rig = await Rig.open({ seed });
      const { id } = rig.store;
      const model = new Model();
      for (let i = 0; i < 120; i++) {
        model.change(rig.store, rig.world.random);
        if (i % 8 === 7) await rig.durable();
      }
      rig.stop();
      for (let i = 0; i < 4; i++) rig.disk.flipBit();
      const found = await rig.settle(observe(await rig.open()));
      const wrong = rig.store.id === id ? differences(found, model.chunks) : [];
      for (const difference of wrong) expect(difference, `seed ${seed}`).toMatch(/is \[\{"kind":"unknown"/);
      outcomes.add(rig.store.id !== id ? 'amnesia' : wrong.length > 0 ? 'unknown' : 'whole');
    }
    expect(outcomes.size).toBe(3);
  });
});

describe('opening', () => {
  test('a directory with other files is refused and left alone, but lost+found is no matter', async () => {
    const rig = new Rig();
    rig.disk.poke('lost+found', Buffer.alloc(0));
    rig.disk.poke('thesis.tex', NEW);
    await expect(rig.open()).rejects.toThrow(/\/first is not empty \(it holds "thesis.tex"\)/);
    expect(rig.disk.changes).toBe(0);
    rig.disk.poke('thesis.tex');
    expect((await rig.open()).owner).toBe('');
  });

  test('a newer format is refused and left alone', async () => {
    const rig = await stored();
    const block = rig.disk.peek('superblock-a');
    block.writeUInt32LE(4, 12);
    block.writeUInt32LE(crc32(block.subarray(12, 20 + block.readUInt32LE(16))), 8);
    rig.disk.poke('superblock-a', block);
    const before = contents(rig.disk);
    await expect(rig.open()).rejects.toThrow(/has format version 4, and this release reads up to 3/);
    expect(contents(rig.disk)).toEqual(before);
  });

  test('read-only replays the journal and writes nothing, even where it finds damage', async () => {
    const rig = await stored({ paired: true });
    rig.disk.damage('data-0', rig.locate('data-0', OLD));
    for (const name of ['tables-0', 'superblock-b', 'journal']) rig.disk.poke(name);
    const changes = rig.disks.map((disk) => disk.changes);
    await expectWhole(rig, { readOnly: true });
    await rig.scrub(1);
    await rig.idle();
    await rig.close();
    expect(rig.disks.map((disk) => disk.changes)).toEqual(changes);
    await expect(Rig.open({ readOnly: true })).rejects.toThrow(/there is no chunk store in \/first/);
  });
});

describe('paired directories', () => {
  async function expectEachAlone(rig) {
    await rig.close();
    for (const disk of rig.disks) {
      rig.disks = [disk];
      await expectWhole(rig, { readOnly: true });
    }
  }

  test('a read repairs the first copy', async () => {
    const rig = await stored({ paired: true });
    rig.disk.damage('data-0', rig.locate('data-0', OLD) + 1);
    rig.disk.poke('tables-0');
    await expectWhole(rig);
    await expectEachAlone(rig);
  });

  test('recovery and a scrub repair damage to both', async () => {
    const rig = await stored({ paired: true });
    rig.disks.forEach((disk, i) => {
      disk.damage('data-0', rig.locate('data-0', OLD, disk) + i * BLOCK);
      disk.damage('journal', rig.locate('journal', NEW.subarray(0, 64), disk) + i * 512);
    });
    for (const name of [...catalogs(rig.disk), ...SUPERBLOCKS]) rig.disk.poke(name);
    await rig.open();
    expect(await rig.scrub(1)).toEqual([]);
    await expectEachAlone(rig);
  });

  test.each([0, 1])('a scrub fills directory %i after its disk is replaced', async (replaced) => {
    const rig = await stored({ paired: true });
    rig.disks[replaced].wipe();
    await rig.open();
    expect(await rig.scrub(1)).toEqual([]);
    await expectEachAlone(rig);
  });

  test('a directory that was left out for a while gives none of its old blocks', async () => {
    const rig = await stored({ paired: true });
    const [first, second] = rig.disks;
    rig.disks = [second];
    await rig.open();
    rig.write(1, 0, NEW);
    await rig.close();
    rig.disks = [first, second];
    await rig.open();
    expect((await rig.read(1, 0, BLOCK)).equals(NEW)).toBe(true);
  });

  test("another store's directory is refused", async () => {
    const rig = await stored({ paired: true });
    const other = await stored({ seed: 2 });
    rig.disks[1].wipe();
    for (const name of other.disk.names()) rig.disks[1].poke(name, other.disk.peek(name));
    await expect(rig.open()).rejects.toThrow(/\/first and \/second hold different stores/);
  });
});

describe('a failing disk', () => {
  test('after a failed sync the store acknowledges nothing, and what its successor shows is durable', async () => {
    for (let seed = 1; seed <= 8; seed++) {
      const rig = await Rig.open({ seed });
      let acknowledged = false;
      rig.disk.faults.sync = 1;
      rig.disk.quickShare = seed % 2;
      rig.write(1, 0, NEW);
      rig.store.whenDurable(() => (acknowledged = true));
      await rig.world.runUntil(() => rig.failure, 1000);
      expect(rig.failure.message).toMatch(/cannot write and sync \/first\/journal/);
      rig.disk.faults.sync = 0;
      rig.store.whenDurable(() => (acknowledged = true));
      await rig.idle();
      expect(acknowledged).toBe(false);

      expect((await rig.open()).chunk(1).allocatedBytes).toBe(BLOCK);
      await rig.restart('powerLoss');
      expect((await rig.read(1, 0, BLOCK)).equals(NEW)).toBe(true);
    }
  });

  test('what a read throws before its first wait stops the store, and does not reach the caller', async () => {
    const rig = await Rig.open();
    rig.write(1, 0, pattern(1, EXTENT));
    await rig.reopen();
    await rig.read(1, 0, BLOCK);
    const error = new Error('unforeseen');
    rig.store.parts.files.readAtOnce = () => {
      throw error;
    };
    let answered = false;
    rig.store.read(1, 0, BLOCK).finally(() => (answered = true));
    await rig.idle();
    expect([rig.failure, answered]).toEqual([error, false]);
  });

  test('a failure while several data files are being made is reported once, and nowhere else', async () => {
    const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, slotsPerFile: 2 } });
    for (let n = 0; n < 8; n++) rig.write(1, n * EXTENT, NEW);
    await rig.durable();
    const stray = [];
    const note = (error) => stray.push(error);
    process.on('unhandledRejection', note);
    onTestFinished(() => process.off('unhandledRejection', note));
    rig.disk.faults.sync = 1;
    await expect(rig.settle(rig.store.setOwner('other'))).rejects.toThrow(/cannot sync/);
    await rig.idle();
    await setImmediate();
    expect(stray).toEqual([]);
  });

  test('reads that keep failing give unknown blocks, and writes that keep failing stop the store', async () => {
    const rig = await stored();
    await rig.open();
    await rig.idle();
    rig.disk.faults.transient = 1;
    expect(await rig.read(1, 0, BLOCK)).toBeUndefined();
    rig.disk.faults.transient = 0;
    expect((await rig.read(1, 0, EXTENT)).equals(OLD)).toBe(true);
    rig.disk.faults.transient = 1;
    rig.write(1, EXTENT, NEW);
    await expect(rig.settle(rig.store.setOwner('other'))).rejects.toThrow(/cannot write to \/first\/(data|tables)-0/);
    await rig.idle();
    await expect(rig.open()).rejects.toThrow(/cannot read/);
    rig.disk.faults.transient = 0;
    await expectWhole(rig);
  });

  test.each([true, false])(
    'a disk that garbles writes is survived if and only if they are verified: %s',
    async (verifyWrites) => {
      const rig = await Rig.open({ verifyWrites });
      rig.disk.faults.corruptWrite = 0.08;
      for (let i = 0; i < 40; i++) {
        rig.write(1, i * EXTENT, pattern(i + 1, i % 2 ? EXTENT : BLOCK));
        await rig.durable();
      }
      rig.disk.faults.corruptWrite = 0;
      const { id } = rig.store;
      await rig.restart('powerLoss');
      expect(rig.store.id === id && (await rig.scrub(1)).length === 0).toBe(verifyWrites);
    },
  );
});
