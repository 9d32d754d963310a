import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Extent } from '../../../src/store/extent.js';
import { ENTRY_BYTES, HEAD_BYTES, Page, PAGE_EXTENTS } from '../../../src/store/page.js';

const PAGE_BYTES = PAGE_EXTENTS * ENTRY_BYTES;
const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const everyEntry = Array.from({ length: PAGE_EXTENTS }, (_, entry) => entry);

function saved(page) {
  const bytes = Buffer.alloc(PAGE_BYTES);
  for (const entry of everyEntry) page.save(entry, viewOf(bytes), entry * ENTRY_BYTES);
  return bytes;
}

test("a page holds what the catalog's plain form would, however its entries come to share bitmaps", () => {
  const span = { first: fc.nat(PAGE_EXTENTS - 1), count: fc.constantFrom(1, 2, 40, PAGE_EXTENTS) };
  const step = fc.record({
    kind: fc.constantFrom('flip', 'flip', 'load', 'loadRun', 'reset', 'tidy', 'tidy', 'copy'),
    ...span,
    value: fc.constantFrom(0, 1, 255),
    /** Whether each entry gets a value of its own. */
    spread: fc.boolean(),
  });
  const property = fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (steps) => {
    let [page, plain] = [new Page(), Buffer.alloc(PAGE_BYTES)];
    const originals = [];
    for (const { kind, first, count, value, spread } of steps) {
      const from = Math.min(first, PAGE_EXTENTS - count);
      if (kind === 'tidy') page.tidy(from, count);
      if (kind === 'copy') {
        originals.push([page, plain]);
        [page, plain] = [new Page(page.bytes), Buffer.from(plain)];
      }
      for (const entry of everyEntry.slice(from, from + count)) {
        const [at, its] = [entry * ENTRY_BYTES, (value + (spread ? entry : 0)) % 256];
        if (kind === 'flip') {
          new Extent(page, entry).flip(its);
          plain[at + HEAD_BYTES + (its >> 3)] ^= 1 << (its & 7);
        } else if (kind === 'load') {
          page.load(entry, viewOf(plain.fill(its, at, at + ENTRY_BYTES)), at);
        } else if (kind === 'loadRun') {
          plain.fill(its, at, at + ENTRY_BYTES).writeDoubleLE(entry, at + 8);
        } else if (kind === 'reset') {
          new Extent(page, entry).reset(0);
          plain.fill(0, at, at + ENTRY_BYTES);
        }
      }
      if (kind === 'loadRun') page.loadRun(from, count, viewOf(plain.subarray(from * ENTRY_BYTES)));
      expect(saved(page).equals(plain)).toBe(true);
    }
    for (const [original, its] of originals) expect(saved(original).equals(its)).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('extents that fill up block by block end with less than half the memory of the plain form', () => {
  const page = new Page();
  for (let block = 0; block < 256; block++) {
    for (const entry of everyEntry) new Extent(page, entry).flip((block + entry) % 256);
    page.tidy(0, PAGE_EXTENTS);
    if (block === 100) expect(page.view.byteLength).toBeGreaterThan(PAGE_BYTES);
  }
  expect(everyEntry.map((entry) => new Extent(page, entry).count)).toEqual(everyEntry.map(() => 256));
  expect(page.view.byteLength).toBeLessThan(PAGE_BYTES / 2);
});
