// Whole blocks that replace stored ones, and what comes on top of them before they are in place.
import { expect, test } from 'vitest';
import { MiB } from '../../../src/base/geometry.js';
import { BlockTable } from '../../../src/store/overwrites.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { seededRandom } from '../../sim/world.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

test('a table holds what a map would, however its slots collide', () => {
  const random = seededRandom(1);
  const slots = [1, 2, 1 + 2 ** 12, 1 + 2 ** 20, 2 ** 31 - 1];
  const table = new BlockTable();
  let model = [];
  const inOrder = (items) => items.toSorted((a, b) => a.slot - b.slot || a.number - b.number);
  for (let stamp = 2 ** 40; stamp < 2 ** 40 + 2000; stamp++) {
    const [slot, number] = [random.pick(slots), random.pick([0, 1, 2, 127, 128, 255])];
    const found = [];
    const visit = ({ number, data, stamp }) => found.push({ slot, number, data, stamp });
    if (random.chance(0.1)) {
      table.take(slot, visit);
      expect(inOrder(found)).toEqual(inOrder(model.filter((it) => it.slot === slot)));
      model = model.filter((it) => it.slot !== slot);
    } else {
      const item = { slot, number, data: pattern(stamp % 2 ** 32, 4), stamp };
      table.add({ slot, nonce: ~slot >>> 0 }, number, item.data, stamp);
      model = [...model.filter((it) => it.slot !== slot || it.number !== number), item];
      table.forEach(slot, 1, 128, visit);
      expect(inOrder(found)).toEqual(
        inOrder(model.filter((it) => it.slot === slot && it.number >= 1 && it.number < 128)),
      );
    }
    if (stamp % 50 !== 0) continue;
    const sent = [];
    table.send(table.sorted(), {
      add: ({ slot, nonce }, number, data, stamp) => sent.push({ slot, nonce, number, data, stamp }),
    });
    expect(sent).toEqual(inOrder(model).map((it) => ({ ...it, nonce: ~it.slot >>> 0 })));
  }
});

const STORED = pattern(1, 2 * EXTENT);
const edited = (content, at, bytes) =>
  Buffer.concat([content.subarray(0, at), bytes, content.subarray(at + bytes.length)]);
const OVERWRITTEN = edited(STORED, BLOCK, pattern(2, 2 * BLOCK));

const write = (at, bytes) => (rig) => {
  rig.write(1, at, bytes);
  return { 1: edited(OVERWRITTEN, at, typeof bytes === 'number' ? Buffer.alloc(bytes) : bytes) };
};

/** Each returns what the chunks then hold. */
const SEQUELS = {
  'another overwrite': write(2 * BLOCK, pattern(3, BLOCK)),
  'a write of part of it': write(BLOCK + 512, pattern(3, 512)),
  'a write of part of its neighbour': write(512, pattern(3, 512)),
  'a trim of it': write(BLOCK, BLOCK),
  'a trim of its extent': write(0, EXTENT),
  'a write of its extent': write(0, pattern(3, EXTENT)),
  'a clone that both go on from': (rig) => {
    rig.store.clone(1, 2, '');
    rig.write(2, BLOCK, pattern(4, 512));
    return { ...write(2 * BLOCK, pattern(3, BLOCK))(rig), 2: edited(OVERWRITTEN, BLOCK, pattern(4, 512)) };
  },
  'a clone that outlives it': (rig) => {
    rig.store.clone(1, 2, '');
    rig.store.drop(1);
    rig.write(2, 0, pattern(3, BLOCK));
    return { 2: edited(OVERWRITTEN, 0, pattern(3, BLOCK)) };
  },
};

async function expectHeld(rig, contents) {
  for (const [id, content] of Object.entries(contents))
    expect((await rig.read(Number(id), 0, content.length))?.equals(content), `chunk ${id}`).toBe(true);
}

test.each(Object.keys(SEQUELS).flatMap((sequel) => ['before', 'during'].map((when) => [sequel, when])))(
  'an overwrite and %s, %s its checkpoint, outlast a power loss at any point of two checkpoints',
  async (sequel, when) => {
    for (let events = 0, ended = false; !ended; events++) {
      const rig = await Rig.open({ seed: events + 1, geometry: { ...TINY_GEOMETRY, journalBytes: MiB } });
      rig.write(1, 0, STORED);
      await rig.settle(rig.store.setOwner('stored'));
      rig.write(1, BLOCK, pattern(2, 2 * BLOCK));
      expect(rig.store.parts.content.overlays.size).toBe(0);
      if (when === 'during') void rig.store.setOwner('first').catch(() => {});
      const contents = SEQUELS[sequel](rig);
      await expectHeld(rig, contents);
      await rig.durable();
      void rig.store.setOwner('second').then(() => (ended = true));
      const limit = rig.world.events + events;
      await rig.world.runUntil(() => ended || rig.world.events >= limit, 1000);
      if (ended) await expectHeld(rig, contents);
      await rig.restart('powerLoss');
      await expectHeld(rig, contents);
    }
  },
);
