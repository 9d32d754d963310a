import { append } from '../base/batches.js';
import { type ChunkId, MiB } from '../base/geometry.js';
import { loadRecords, type Passage } from './catalog-records.js';
import { Chunk } from './chunk.js';

/** A passage about a chunk that is not loaded yet, as it lies in `memory`. */
interface Shelved {
  memory: Buffer;
  start: number;
  end: number;
  family: number;
  earlier: Shelved | undefined;
}

function load(id: ChunkId, newest: Shelved | undefined): Chunk {
  const passages: Buffer[] = [];
  for (let it = newest; it; it = it.earlier) passages.push(it.memory.subarray(it.start, it.end));
  const chunk = new Chunk(id);
  for (const records of passages.reverse()) loadRecords(chunk, records);
  return chunk;
}

/**
 * A store's chunks. Loading one from the catalog's records takes many times as long as finding those, so it is put off
 * until the chunk, or another of its family, is asked for. Chunks with staged writes are loaded from the start.
 */
export class Chunks {
  private readonly entries = new Map<ChunkId, Chunk | Shelved>();
  /** Of each family that is not loaded, the members other than the one whose id it has. */
  private readonly clones = new Map<number, ChunkId[]>();
  private onLoad: (chunk: Chunk) => void = () => {};
  private shelf = Buffer.alloc(0);
  private shelfUsed = 0;

  /** Takes the catalog's next passage, from `records`, which are not kept. */
  enter({ id, start, end, drops, family, isBulky }: Passage, records: Buffer): void {
    if (drops) this.entries.delete(id);
    const found = this.entries.get(id);
    // A compacted catalog, or a damaged one, may speak of a chunk before it describes it.
    if (!found && family === undefined) return;
    if (found instanceof Chunk || isBulky) {
      const chunk = found instanceof Chunk ? found : load(id, found);
      loadRecords(chunk, records.subarray(start, end));
      return void this.entries.set(id, chunk);
    }
    if (this.shelfUsed + end - start > this.shelf.length) {
      [this.shelf, this.shelfUsed] = [Buffer.allocUnsafeSlow(Math.max(MiB / 4, end - start)), 0];
    }
    const at = this.shelfUsed;
    this.shelfUsed += records.copy(this.shelf, at, start, end);
    family ??= found!.family;
    this.entries.set(id, { memory: this.shelf, start: at, end: this.shelfUsed, family, earlier: found });
  }

  /** Follows the last passage. `onLoad` is told of each chunk of the catalog before anyone else has it. */
  open(onLoad: (chunk: Chunk) => void): void {
    this.onLoad = onLoad;
    this.shelf = Buffer.alloc(0);
    this.entries.forEach((entry, id) => {
      if (!(entry instanceof Chunk) && entry.family !== id) append(this.clones, entry.family, id);
    });
    const loaded = this.loaded();
    loaded.forEach(onLoad);
    for (const { family } of loaded) this.loadFamily(family);
  }

  get(id: ChunkId): Chunk | undefined {
    const found = this.entries.get(id);
    if (!found || found instanceof Chunk) return found;
    this.loadFamily(found.family);
    return this.entries.get(id) as Chunk;
  }

  add(chunk: Chunk): void {
    this.entries.set(chunk.id, chunk);
  }

  delete(chunk: Chunk): void {
    this.entries.delete(chunk.id);
  }

  ids(): Iterable<ChunkId> {
    return this.entries.keys();
  }

  /** Loads each as it is reached. */
  *all(): Generator<Chunk> {
    for (const id of this.entries.keys()) yield this.get(id)!;
  }

  loaded(): Chunk[] {
    const chunks: Chunk[] = [];
    for (const entry of this.entries.values()) if (entry instanceof Chunk) chunks.push(entry);
    return chunks;
  }

  hasFamily(family: number): boolean {
    for (const entry of this.entries.values()) if (entry.family === family) return true;
    return false;
  }

  private loadFamily(family: number): void {
    for (const id of [family, ...(this.clones.get(family) ?? [])]) {
      const found = this.entries.get(id);
      if (found instanceof Chunk || found?.family !== family) continue;
      const chunk = load(id, found);
      this.entries.set(id, chunk);
      this.onLoad(chunk);
    }
    this.clones.delete(family);
  }
}
