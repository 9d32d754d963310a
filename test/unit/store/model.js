// What a store must hold after each change, kept in the plainest way: a value for every sector.
import { allChanges, BLOCK, EXTENT } from './rig.js';

const SECTOR = 512;
const SECTORS = BLOCK / SECTOR;
/** The part of each chunk in use. It straddles two pages of the store's map. */
export const WINDOW = { offset: 125 * EXTENT, length: 6 * EXTENT };
const BLOCKS = WINDOW.length / BLOCK;
export const CHUNKS = [1, 2, 2 ** 40];

/** A block's `tags` are its sectors' patterns, or undefined if it is unknown. */
const ZERO = { tags: Array(SECTORS).fill(0), stamp: 0 };

function written(blocks, { kind, offset, length, tag }, stamp) {
  if (kind === 'void') return blocks;
  return blocks.map((block, i) => {
    const start = WINDOW.offset + i * BLOCK;
    if (offset >= start + BLOCK || offset + length <= start) return block;
    const covers = (sector) => start + sector * SECTOR >= offset && start + sector * SECTOR < offset + length;
    if (kind === 'unknown' || (!block.tags && !(covers(0) && covers(SECTORS - 1)))) return { stamp };
    const fresh = (sector) => (kind === 'zero' ? 0 : tag + (start + sector * SECTOR - offset) / SECTOR);
    return { stamp, tags: ZERO.tags.map((_, sector) => (covers(sector) ? fresh(sector) : block.tags[sector])) };
  });
}

function dataOf({ kind, length, tag }) {
  if (kind !== 'data') return undefined;
  const words = new Uint32Array(length / 4);
  for (let i = 0; i < length / SECTOR; i++) words.fill(tag + i, (i * SECTOR) / 4, ((i + 1) * SECTOR) / 4);
  return Buffer.from(words.buffer);
}

export class Model {
  /** Every state since the last recovery, as a map of chunks that are never changed in place. */
  history = [new Map()];
  /** The index of the newest state that the store has called durable. */
  durable = 0;
  counter = 0;

  /** `plainShare` of the changes write whole blocks at once. Only where most do are overwrites not all in overlays. */
  constructor(plainShare = 0) {
    this.plainShare = plainShare;
  }

  get chunks() {
    return this.history.at(-1);
  }

  #set(id, chunk) {
    const chunks = new Map(this.chunks);
    if (chunk) chunks.set(id, chunk);
    else chunks.delete(id);
    this.history.push(chunks);
  }

  #someWrite(random, kind, smallest) {
    const tag = ++this.counter * 256;
    if (kind === 'zero' && random.chance(0.1)) return { kind, offset: 0, length: random.pick([128, 256]) * EXTENT };
    const unit = random.pick([smallest, BLOCK, BLOCK, EXTENT]);
    const length = unit * random.pick([1, 1, 1, 2, 3, 5]);
    return { kind, tag, length, offset: WINDOW.offset + unit * random.int(0, (WINDOW.length - length) / unit) };
  }

  #install(store, id, run, stamp) {
    const chunk = this.chunks.get(id);
    store.install(id, { ...run, stamp, data: dataOf(run) });
    this.#set(id, { ...chunk, blocks: written(chunk.blocks, run, stamp) });
  }

  /** Makes one random change to both the store and the model. */
  change(store, random) {
    const id = random.pick(CHUNKS);
    const chunk = this.chunks.get(id);
    const count = ++this.counter;
    const dice = random() * 100;
    if (chunk && this.plainShare > 0 && random.chance(this.plainShare)) {
      this.#install(store, id, this.#someWrite(random, 'data', BLOCK), count * 2 ** 30);
    } else if (!chunk || dice < 2) {
      store.setNote(id, `nöte ${count}`);
      this.#set(id, { staged: [], blocks: Array(BLOCKS).fill(ZERO), ...chunk, note: `nöte ${count}` });
    } else if (dice < 3) {
      store.drop(id);
      this.#set(id, undefined);
    } else if (dice < 9) {
      const to = random.pick(CHUNKS.filter((other) => other !== id));
      store.clone(id, to, `clone ${count}`);
      this.#set(to, { note: `clone ${count}`, staged: [], blocks: chunk.blocks });
    } else if (dice < 19) {
      const run = this.#someWrite(random, random.pick(['data', 'data', 'data', 'zero', 'unknown']), BLOCK);
      this.#install(store, id, run, random.int(0, count) * 2 ** 30);
    } else if (dice < 55 || chunk.staged.length === 0) {
      const last = { epoch: count >> 4, sequence: count };
      const kind = random.chance(0.8) ? 'data' : random.pick(['zero', 'zero', 'void']);
      const write = { ...this.#someWrite(random, kind, SECTOR), ...last };
      store.stage(id, write, dataOf(write));
      this.#set(id, { ...chunk, last, staged: [...chunk.staged, write] });
    } else {
      const write = random.chance(0.6) ? chunk.staged.at(-1) : random.pick(chunk.staged);
      const staged = chunk.staged.filter((other) => other !== write);
      if (dice < 58) {
        store.cancel(id, write.sequence);
        this.#set(id, { ...chunk, staged: chunk.staged.map((w) => (w === write ? { ...w, kind: 'void' } : w)) });
      } else if (dice < 62) {
        store.discard(id, write.sequence);
        this.#set(id, { ...chunk, staged });
      } else {
        store.commit(id, write.sequence, count * 2 ** 30);
        this.#set(id, { ...chunk, staged, blocks: written(chunk.blocks, write, count * 2 ** 30) });
      }
    }
  }

  /** Runs one random query. Each block must be as in some state between its call and its result. */
  async query(store, random) {
    const { history } = this;
    const id = random.pick(CHUNKS);
    const from = history.length - 1;
    const first = random.int(0, BLOCKS - 1);
    const range = { offset: WINDOW.offset + first * BLOCK, length: random.int(1, Math.min(9, BLOCKS - first)) * BLOCK };
    const versions = (i) => history.slice(from).map((chunks) => chunks.get(id)?.blocks[first + i]);
    const indexes = Array.from({ length: range.length / BLOCK }, (_, i) => i);
    const check = (what, holds) => {
      if (!holds) throw new Error(`${what} of chunk ${id} at block ${first} matches no state`);
    };
    const dice = random();
    if (dice < 0.6) {
      const data = await store.read(id, range.offset, range.length);
      const isRight = (i) => versions(i).some((block) => String(block?.tags) === String(tagsIn(data, i * BLOCK)));
      check('a read', data ? indexes.every(isRight) : indexes.some((i) => versions(i).some((block) => !block?.tags)));
    } else if (dice < 0.9) {
      const since = random.int(-1, this.counter) * 2 ** 30;
      const seen = blocksIn(await allChanges(store, id, range, since, random.int(1, 5) * BLOCK), range);
      const fits = (found, block) =>
        !block || (found ? matches(found, block) && found.stamp > since : block.stamp <= since);
      check(
        'a list of changes',
        indexes.every((i) => versions(i).some((block) => fits(seen[i], block))),
      );
    } else {
      for (const { offset } of (await store.scrub(id, range.offset, range.length)).unknown) {
        check(
          'a scrub',
          versions((offset - range.offset) / BLOCK).some((block) => !block?.tags),
        );
      }
    }
  }

  /** Finds the state that a recovered store is in, which must not be older than the durable one. */
  async recover(store) {
    const found = await observe(store);
    const state = this.history.slice(this.durable).findLast((chunks) => differences(found, chunks).length === 0);
    if (!state)
      throw new Error(`no prefix matches; the durable one: ${differences(found, this.history[this.durable])}`);
    this.history = [state];
    this.durable = 0;
  }
}

function tagsIn(data, at) {
  return ZERO.tags.map((_, i) => {
    const start = at + i * SECTOR;
    const isUniform = data.compare(data, start, start + SECTOR - 4, start + 4, start + SECTOR) === 0;
    return isUniform ? data.readUInt32LE(start) : NaN;
  });
}

function blocksIn(runs, range) {
  const blocks = Array(range.length / BLOCK).fill(undefined);
  for (const { offset, length, kind, stamp, data } of runs) {
    for (let at = 0; at < length; at += BLOCK) {
      const tags = kind === 'data' ? tagsIn(data, at) : kind === 'zero' ? ZERO.tags : undefined;
      blocks[(offset + at - range.offset) / BLOCK] = { kind, stamp, tags };
    }
  }
  return blocks;
}

/** The stamp of a zero block may be too high. */
const matches = (found, block) =>
  String(found.tags) === String(block.tags) &&
  (found.kind === 'zero' ? found.stamp >= block.stamp : found.stamp === block.stamp);

const summary = ({ note, last, staged }) =>
  JSON.stringify([note, last, staged.map((w) => [w.epoch, w.sequence, w.kind, w.offset, w.length])]);

export async function observe(store) {
  const chunks = new Map();
  for (const id of store.chunkIds()) {
    const blocks = blocksIn(await allChanges(store, id, WINDOW, -1), WINDOW);
    const expected = blocks.filter(({ kind }) => kind !== 'zero').length * BLOCK;
    const listed = (await store.allocated(id, WINDOW)).reduce((sum, { length }) => sum + length, 0);
    if (store.chunk(id).allocatedBytes !== expected || listed !== expected) throw new Error('wrong allocation');
    chunks.set(id, { summary: summary(store.chunk(id)), blocks });
  }
  return chunks;
}

export function differences(found, chunks) {
  return CHUNKS.flatMap((id) => {
    const [is, should] = [found.get(id), chunks.get(id)];
    if (is?.summary !== (should && summary(should))) return [`chunk ${id} is ${is?.summary}`];
    const wrong = is?.blocks.findIndex((block, i) => !matches(block, should.blocks[i])) ?? -1;
    return wrong < 0 ? [] : [`${id}/${wrong} is ${JSON.stringify([is.blocks[wrong], 'not', should.blocks[wrong]])}`];
  });
}
