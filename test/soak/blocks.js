const SECTOR = 512;
const SECTORS_PER_BLOCK = 8;

/**
 * What each block of a range may hold. Every write stamps its sectors with a number of its own; stamp 0 is zeros. A
 * block has several possible values only after a write that was not answered, and then until it is next read: the
 * write took effect on the whole block by then, or never does.
 */
export class BlockModel {
  #possible;

  /** `salt` tells this volume's data from another's. */
  constructor(salt, firstSector, sectors) {
    this.salt = salt;
    this.firstSector = firstSector;
    this.#possible = Array.from({ length: sectors / SECTORS_PER_BLOCK }, () => [Array(SECTORS_PER_BLOCK).fill(0)]);
  }

  /** The data of a write. Sectors are counted from the start of the range. */
  data(stamp, sector, count) {
    const data = Buffer.alloc(count * SECTOR);
    const word = Buffer.alloc(12);
    word.writeUInt32LE(stamp, 0);
    word.writeUInt32LE(this.salt, 8);
    for (let i = 0; stamp > 0 && i < count; i++) {
      word.writeUInt32LE(this.firstSector + sector + i, 4);
      data.fill(word, i * SECTOR, (i + 1) * SECTOR);
    }
    return data;
  }

  wrote(stamp, sector, count, acknowledged) {
    for (const block of this.#blocksOf(sector, count)) {
      const covers = (i) => block * SECTORS_PER_BLOCK + i >= sector && block * SECTORS_PER_BLOCK + i < sector + count;
      const old = this.#possible[block];
      const written = old.map((stamps) => stamps.map((was, i) => (covers(i) ? stamp : was)));
      this.#possible[block] = acknowledged ? written : [...old, ...written];
    }
  }

  /** Throws unless `data`, read at `sector`, is possible. */
  read(sector, data) {
    const count = data.length / SECTOR;
    const seen = Array.from({ length: count }, (_, i) => {
      const bytes = data.subarray(i * SECTOR, (i + 1) * SECTOR);
      const stamp = bytes.readUInt32LE(0);
      return bytes.equals(this.data(stamp, sector + i, 1)) ? stamp : `garbage(${bytes.toString('hex', 0, 12)})`;
    });
    for (const block of this.#blocksOf(sector, count)) {
      const first = block * SECTORS_PER_BLOCK;
      const found = Array.from({ length: SECTORS_PER_BLOCK }, (_, i) => seen[first + i - sector] ?? '?');
      const possible = this.#possible[block];
      this.#possible[block] = possible.filter((stamps) => found.every((is, i) => is === '?' || is === stamps[i]));
      if (this.#possible[block].length === 0) {
        const offset = (this.firstSector + first) * SECTOR;
        throw new Error(`the block at ${offset} holds writes [${found}] but must hold [${possible.join('] or [')}]`);
      }
    }
  }

  *#blocksOf(sector, count) {
    for (let block = Math.floor(sector / SECTORS_PER_BLOCK); block * SECTORS_PER_BLOCK < sector + count; block++) {
      yield block;
    }
  }
}
