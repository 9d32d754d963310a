import { isLinearizable, SECTORS_PER_BLOCK } from './linearizability.js';

const SECTOR = 512;
const WORDS = SECTOR / 4;

/** What every client did to one volume. Each written sector names its write and its place, in every word. */
export class VolumeHistory {
  #operations = [];
  #copies = [];
  #instant = 0;
  #writes = 0;

  /** `index` tells volumes apart, so that one's data is not taken for another's. */
  constructor(name, index) {
    this.name = name;
    this.index = index;
  }

  /** Notes the start of a `read`, `write` or `zero`. A write's operation has the `data` to send. */
  begin(what, sector, sectors) {
    const value = what === 'write' ? ++this.#writes : 0;
    const kind = what === 'read' ? 'read' : 'write';
    const operation = { kind, sector, sectors, value, start: ++this.#instant, end: undefined, values: undefined };
    this.#operations.push(operation);
    if (what !== 'write') return { operation };
    const data = Buffer.allocUnsafe(sectors * SECTOR);
    const words = new Uint32Array(data.buffer, data.byteOffset, sectors * WORDS);
    for (let i = 0; i < sectors; i++) words.fill(this.#word(value, sector + i), i * WORDS, (i + 1) * WORDS);
    return { operation, data };
  }

  /** `buffers` is a read's result. */
  succeed(operation, buffers) {
    operation.end = ++this.#instant;
    if (operation.kind === 'read') operation.values = this.decode(buffers, operation.sector, operation.sectors);
  }

  /** A map of a range is a read of the parts that it calls unallocated. */
  mapped(operation, extents) {
    let { sector } = operation;
    const end = ++this.#instant;
    for (const { length, allocated } of extents) {
      const sectors = length / SECTOR;
      if (!allocated) this.#operations.push({ ...operation, end, sector, sectors, values: new Array(sectors).fill(0) });
      sector += sectors;
    }
    Object.assign(operation, { end, kind: 'nothing' });
  }

  now() {
    return ++this.#instant;
  }

  /**
   * A snapshot or clone, made between `start` and `end`, was found to hold `values`. `settledApart` says that it may
   * settle an unfinished write differently from the volume.
   */
  copied(copy) {
    this.#copies.push(copy);
  }

  /** It failed, or its gateway crashed. */
  cut(operation) {
    operation.end = ++this.#instant;
    operation.kind = operation.kind === 'read' ? 'nothing' : 'cut';
  }

  /** The write that each sector comes from. Throws on bytes that nobody wrote there. */
  decode(buffers, sector, sectors) {
    const whole = buffers.length === 1 && buffers[0].byteOffset % 4 === 0;
    const bytes = whole ? buffers[0] : new Uint8Array(Buffer.concat(buffers));
    if (bytes.length !== sectors * SECTOR) throw new Error(`a read of ${sectors} sectors gave ${bytes.length} bytes`);
    const words = new Uint32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
    const values = [];
    for (let i = 0; i < sectors; i++) {
      const word = words[i * WORDS];
      let intact = word === 0 || word === this.#word(word >>> 16, sector + i);
      for (let at = i * WORDS; intact && at < (i + 1) * WORDS; at++) intact = words[at] === word;
      if (!intact) throw new Error(`sector ${sector + i} of ${this.name} holds bytes that were never written there`);
      values.push(word >>> 16);
    }
    return values;
  }

  /** Throws unless every block is strictly linearizable. Gives the number of operations, which must all have ended. */
  check() {
    this.#checkBlocks(this.name, this.#operations);
    for (const { name, start, end, values, settledApart } of this.#copies) {
      // One instant: it is a read of every block that begins after each write that it shows has begun.
      const seen = this.#operations.filter(({ value }) => value > 0 && values.includes(value));
      const instant = Math.max(start, ...seen.map((write) => write.start + 0.5));
      if (instant > end) throw new Error(`${name} holds a write that began after it was made`);
      const read = { kind: 'read', start: instant, end, sector: 0, sectors: values.length, values };
      const others = this.#operations.filter((it) => !(settledApart && it.kind === 'read' && it.end > start));
      this.#checkBlocks(`${this.name}, with ${name} as a read,`, [...others, read]);
    }
    return this.#operations.length;
  }

  #checkBlocks(name, all) {
    const blocks = [];
    for (const { kind, start, end, sector, sectors, value, values } of all) {
      if (end === undefined) throw new Error(`a ${kind} of ${this.name} at sector ${sector} never ended`);
      for (let at = sector; kind !== 'nothing' && at < sector + sectors;) {
        const first = at % SECTORS_PER_BLOCK;
        const count = Math.min(SECTORS_PER_BLOCK - first, sector + sectors - at);
        const part = values ? values.slice(at - sector, at - sector + count) : new Array(count).fill(value);
        (blocks[(at - first) / SECTORS_PER_BLOCK] ??= []).push({ kind, start, end, first, values: part });
        at += count;
      }
    }
    blocks.forEach((operations, block) => {
      if (isLinearizable(operations)) return;
      const lines = operations.map((o) => `  ${o.start}-${o.end} ${o.kind} at sector ${o.first}: ${o.values}`);
      throw new Error([`block ${block} of ${name} is not strictly linearizable`, ...lines].join('\n'));
    });
  }

  #word(value, sector) {
    return ((value << 16) | (this.index << 12) | sector) >>> 0;
  }
}
