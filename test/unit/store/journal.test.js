import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { GroupWriter } from '../../../src/store/journal-format.js';
import { JournalScanner } from '../../../src/store/journal-scan.js';
import { Change, decode } from '../../../src/store/records.js';

const SECTOR = 512;
const SIZE = 128;
const SALT = 7;
const check = (...args) => fc.assert(fc.property(...args), { seed: 1, numRuns: 80 });

const whole = fc.maxSafeNat();
const change = fc
  .record({
    type: fc.constantFrom('note', 'drop', 'clone', 'stage', 'cancel', 'commit', 'discard', 'install'),
    kind: fc.constantFrom('void', 'data', 'zero', 'unknown', 'placed'),
    ...{ chunk: whole, source: whole, epoch: whole, sequence: whole, stamp: whole },
    ...{ offset: fc.nat(2 ** 30), length: fc.nat(2 ** 30) },
    body: fc.tuple(fc.nat(3500), fc.nat(255)).map(([length, byte]) => Buffer.alloc(length, byte)),
  })
  .map((fields) => new Change(fields.type, fields.chunk, fields));

/** A ring that has been round before, holding up to four groups. `before` is the ring without the last of them. */
const journal = fc
  .tuple(
    fc.nat(SIZE / 8 - 1),
    fc.constantFrom(2 * SIZE, 2 ** 31, 2 ** 32 - SIZE, 2 ** 47),
    fc.array(fc.array(change, { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 4 }),
  )
  .map(([block, lap, groups]) => {
    const writer = new GroupWriter(SALT);
    const ring = Buffer.from(writer.blank(0, SIZE));
    const put = (changes, position) => {
      const sectors = writer.group(changes, position);
      const copied = sectors.copy(ring, (position % SIZE) * SECTOR);
      sectors.copy(ring, 0, copied);
      return Array.from({ length: sectors.length / SECTOR }, (_, i) => (position + i) % SIZE);
    };
    const start = lap + 8 * block;
    put([new Change('note', 1, { body: Buffer.alloc(SIZE * 400) })], start - SIZE);
    let [head, before] = [start];
    const places = groups.map((changes) => {
      before = Buffer.from(ring);
      const sectors = put(changes, head);
      head += sectors.length;
      return sectors;
    });
    return { ring, before, start, groups, places };
  });

const plain = (groups) =>
  groups.map((changes) => changes.map((each) => ({ ...each, body: each.body.toString('hex') })));
function scan(copies, start) {
  const scanner = new JournalScanner(copies.length, SIZE, SALT, start);
  copies.forEach((ring, copy) => scanner.add(copy, 0, ring));
  const { groups, ending } = scanner.finish();
  return { ending, groups: plain(groups.map((records) => [...decode(records)])) };
}
const pick = (items, n) => items[n % items.length];
function flipped(ring, sector, bit) {
  const copy = Buffer.from(ring);
  copy[sector * SECTOR + (bit >> 3)] ^= 1 << (bit & 7);
  return copy;
}
const revert = (ring, old, sector) => old.copy(ring, sector * SECTOR, sector * SECTOR, (sector + 1) * SECTOR);
const bit = fc.nat(8 * SECTOR - 1);

test("every sector has zlib's checksum, and only zeros follow a group's records, whatever the writer held before", () => {
  const [PAYLOAD, HEADER] = [496, 56];
  const lengths = fc.oneof(
    fc.nat(9000),
    fc
      .tuple(fc.integer({ min: 1, max: 17 }), fc.integer({ min: -1, max: 1 }))
      .map(([n, by]) => n * PAYLOAD - HEADER + by),
  );
  check(
    fc.nat({ max: 2 ** 32 - 1 }),
    fc.array(fc.tuple(lengths, fc.nat({ max: 2 ** 47 })), { minLength: 3 }),
    (salt, groups) => {
      const writer = new GroupWriter(salt);
      for (const [length, position] of groups) {
        const group = writer.group([new Change('note', 1, { body: Buffer.alloc(length, 0xff) })], position);
        const sectors = Array.from({ length: group.length / SECTOR }, (_, i) => group.subarray(i * SECTOR));
        const checksums = sectors.map((sector) => sector.readUInt32LE(SECTOR - 4));
        expect(checksums).toEqual(sectors.map((sector) => crc32(sector.subarray(0, SECTOR - 4), salt)));
        const body = Buffer.concat(sectors.map((sector) => sector.subarray(0, PAYLOAD))).subarray(HEADER);
        expect(body.equals(Buffer.alloc(body.length).fill(0xff, 0, length))).toBe(true);
      }
    },
  );
});

test('groups come back as written, wherever the ring wraps', () => {
  check(journal, ({ ring, start, groups }) => {
    expect(scan([ring], start)).toEqual({ ending: 'clean', groups: plain(groups) });
  });
});

test('a last group that lacks any of its sectors is dropped, and is not damage', () => {
  check(
    journal,
    fc.array(fc.nat(), { minLength: 1, maxLength: 40 }),
    ({ ring, before, start, groups, places }, lost) => {
      const torn = Buffer.from(ring);
      for (const n of lost) revert(torn, before, pick(places.at(-1), n));
      const ending = torn.equals(before) ? 'clean' : 'torn';
      expect(scan([torn], start)).toEqual({ ending, groups: plain(groups.slice(0, -1)) });
    },
  );
});

test('a flipped bit in any group, the last included, is damage', () => {
  check(journal, fc.nat(), fc.nat(), bit, ({ ring, start, groups, places }, g, n, bit) => {
    const damaged = flipped(ring, pick(pick(places, g), n), bit);
    expect(scan([damaged], start)).toEqual({ ending: 'damaged', groups: plain(groups.slice(0, g % groups.length)) });
  });
});

test('a flipped bit outside the groups costs nothing', () => {
  check(journal, fc.nat(), bit, ({ ring, start, groups, places }, n, bit) => {
    const free = [...Array(SIZE).keys()].filter((sector) => !places.flat().includes(sector));
    expect(scan([flipped(ring, pick(free, n), bit)], start)).toEqual({ ending: 'clean', groups: plain(groups) });
  });
});

test('a write that the disk lost is damage if any group follows it', () => {
  const blank = Buffer.from(new GroupWriter(SALT).blank(0, SIZE));
  check(journal, fc.nat(), ({ ring, start, places }, g) => {
    fc.pre(places.length > 1);
    const holed = Buffer.from(ring);
    for (const sector of pick(places.slice(0, -1), g)) revert(holed, blank, sector);
    expect(scan([holed], start).ending).toBe('damaged');
  });
});

test('two copies damaged in different sectors give everything', () => {
  check(journal, fc.nat(), bit, ({ ring, start, groups, places }, n, bit) => {
    const copies = [n, n + 1].map((i) => flipped(ring, pick(places.flat(), i), bit));
    expect(scan(copies, start)).toEqual({ ending: 'clean', groups: plain(groups) });
  });
});

test("noise, zeros and another store's journal are damage, and yield no record", () => {
  const note = new Change('note', 1, { body: Buffer.alloc(SIZE * 490, 1) });
  const foreign = Buffer.from(new GroupWriter(SALT + 1).group([note], SIZE));
  expect(foreign).toHaveLength(SIZE * SECTOR);
  const noise = fc.uint8Array({ minLength: 1, maxLength: 600 }).map((bytes) => Buffer.alloc(SIZE * SECTOR, bytes));
  check(fc.oneof(noise, fc.constantFrom(foreign, Buffer.alloc(SIZE * SECTOR))), (ring) => {
    expect(scan([ring], SIZE)).toEqual({ ending: 'damaged', groups: [] });
  });
});
