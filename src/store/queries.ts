import { alignedBuffer } from '../base/buffers.js';
import { BLOCK, type ChunkId, KiB, roundUp } from '../base/geometry.js';
import type { Range, Run } from './api.js';
import { Arena } from './arena.js';
import type { Chunk } from './chunk.js';
import { ExtentView } from './extent-view.js';
import { forEachRun } from './geometry.js';
import { PAGE_EXTENTS } from './page.js';
import type { Parts } from './parts.js';
import { type Place, TABLE_BYTES, vouchesFor } from './table.js';

/** What looking at an extent in memory counts against a budget. */
const GLANCE_BYTES = 16;

interface Reading {
  readonly id: ChunkId;
  /** The whole blocks that it touches, and where they begin. */
  readonly buffer: Buffer;
  readonly start: number;
  /** The part of `buffer` that was asked for. */
  readonly result: Buffer;
  /** Where all of those blocks lie, and whether they have been read from there, unchecked. */
  readonly place: Place | undefined;
  readonly filled: boolean;
}

function addRange(ranges: Range[], offset: number, length: number): void {
  const last = ranges.at(-1);
  if (last && last.offset + last.length === offset) last.length += length;
  else ranges.push({ offset, length });
}

function addRun(runs: Run[], run: Run): void {
  const last = runs.at(-1);
  const alike = last && !run.data && last.kind === run.kind && last.stamp === run.stamp;
  if (alike && last.offset + last.length === run.offset) last.length += run.length;
  else runs.push(run);
}

/** The store's queries. Each goes an extent at a time, and looks its chunk up afresh after every wait. */
export class Queries {
  private readonly arena = new Arena(256 * KiB, alignedBuffer);
  private readonly extentBytes: number;

  constructor(private readonly parts: Parts) {
    this.extentBytes = parts.geometry.extentBytes;
  }

  /** From `at` to `end` or to the end of the extent. Both are aligned to a block. */
  private view(chunk: Chunk, at: number, end: number): ExtentView {
    const within = at % this.extentBytes;
    const length = Math.min(this.extentBytes - within, end - at);
    const { overwrites } = this.parts.content;
    return new ExtentView(overwrites, chunk, Math.floor(at / this.extentBytes), within / BLOCK, length / BLOCK);
  }

  /** A promise only if the read has to wait. */
  read(id: ChunkId, offset: number, length: number): Buffer | Promise<Buffer | undefined> {
    const { tables, files } = this.parts;
    const start = offset - (offset % BLOCK);
    const buffer = this.arena.take(roundUp(offset + length, BLOCK) - start);
    const result = length === buffer.length ? buffer : buffer.subarray(offset - start, offset - start + length);
    const first = (start % this.extentBytes) / BLOCK;
    const place = this.placeOf(id, start, buffer.length);
    const filled = place !== undefined && files.readAtOnce(place.slot, first, buffer);
    const table = filled && tables.glance(place.slot);
    if (table && vouchesFor(table, place, first, buffer)) return result;
    return this.finishRead({ id, start, buffer, result, place, filled });
  }

  private placeOf(id: ChunkId, at: number, length: number): Place | undefined {
    const chunk = this.parts.state.chunks.get(id);
    return chunk && this.parts.content.placeOf(chunk, at, length);
  }

  private async finishRead(reading: Reading): Promise<Buffer | undefined> {
    const { id, start, buffer, filled } = reading;
    const { state, tables, files } = this.parts;
    const end = start + buffer.length;
    for (let at = start; at < end;) {
      const first = (at % this.extentBytes) / BLOCK;
      const from = at;
      at = Math.min(end, roundUp(at + 1, this.extentBytes));
      const into = at - from === buffer.length ? buffer : buffer.subarray(from - start, at - start);
      // Most reads are of blocks that are simply stored, and sound. Any other is made again, the long way.
      const place = into === buffer ? reading.place : this.placeOf(id, from, into.length);
      if (place && (filled || (await files.tryRead(place.slot, first, into)))) {
        const table = tables.glance(place.slot) ?? (await tables.get(place));
        if (vouchesFor(table, place, first, into)) continue;
      }
      const chunk = state.chunks.get(id);
      if (!chunk) return undefined;
      const view = this.view(chunk, from, end);
      await view.classify(tables);
      await view.fill(files, 0, into);
      if (view.kinds.includes('unknown')) return undefined;
    }
    return reading.result;
  }

  async changes(id: ChunkId, range: Range, since: number, budget: number): Promise<{ runs: Run[]; next: number }> {
    const runs: Run[] = [];
    const end = roundUp(range.offset + range.length, BLOCK);
    let at = range.offset - (range.offset % BLOCK);
    for (let left = Math.max(1, budget); at < end && left > 0;) {
      const chunk = this.parts.state.chunks.get(id);
      if (!chunk) {
        addRun(runs, { offset: at, length: end - at, stamp: since + 1, kind: 'unknown' });
        return { runs, next: end };
      }
      const extent = chunk.peek(Math.floor(at / this.extentBytes));
      const stamp = typeof extent === 'number' ? extent : extent.stamp;
      if (typeof extent === 'number' || stamp <= since || extent.count === 0) {
        const next = Math.min(end, roundUp(at + 1, this.extentBytes));
        if (stamp > since) addRun(runs, { offset: at, length: next - at, stamp, kind: 'zero' });
        left -= GLANCE_BYTES;
        at = next;
      } else {
        const { blocks, bytes } = await this.collect(this.view(chunk, at, end), at, since, left, runs);
        left -= Math.max(bytes, TABLE_BYTES);
        at += blocks * BLOCK;
      }
    }
    return { runs, next: at };
  }

  /** Adds the view's changed blocks to `runs`, and says how many blocks it went through. */
  private async collect(view: ExtentView, offset: number, since: number, budget: number, runs: Run[]) {
    await view.classify(this.parts.tables);
    const { kinds, stamps } = view;
    const endOfRun = (from: number, limit: number): number => {
      let to = from + 1;
      while (to < limit && kinds[to] === kinds[from] && stamps[to] === stamps[from]) to++;
      return to;
    };
    let bytes = 0;
    let from = 0;
    while (from < view.count && bytes < budget) {
      const stamp = stamps[from]!;
      const hasData = stamp > since && kinds[from] === 'data';
      const limit = hasData ? from + Math.ceil((budget - bytes) / BLOCK) : Infinity;
      const to = endOfRun(from, Math.min(view.count, limit));
      const data = hasData ? this.arena.take((to - from) * BLOCK) : undefined;
      if (data) await view.fill(this.parts.files, from, data);
      bytes += data?.length ?? 0;
      // Reading may have found some of the blocks damaged.
      for (let i = from, next; stamp > since && i < to; i = next) {
        next = endOfRun(i, to);
        const run: Run = { offset: offset + i * BLOCK, length: (next - i) * BLOCK, stamp, kind: kinds[i]! };
        if (run.kind === 'data') run.data = data!.subarray((i - from) * BLOCK, (next - from) * BLOCK);
        addRun(runs, run);
      }
      from = to;
    }
    return { blocks: from, bytes };
  }

  async scrub(id: ChunkId, offset: number, budget: number) {
    const { state, content, tables, files, io } = this.parts;
    const result: { bytes: number; unknown: Range[]; next?: number } = { bytes: 0, unknown: [] };
    for (let at = offset - (offset % BLOCK); ;) {
      const chunk = state.chunks.get(id);
      const next = chunk && this.nextAllocated(chunk, at);
      if (!chunk || next === undefined) return result;
      if (result.bytes >= Math.max(1, budget)) return { ...result, next };
      if (!io.options.readOnly) content.tighten(chunk, Math.floor(next / this.extentBytes));
      const view = this.view(chunk, next, next + roundUp(Math.max(1, budget - result.bytes), BLOCK));
      result.bytes += view.kinds.filter((kind) => kind !== 'zero').length * BLOCK;
      await view.classify(tables, true);
      await view.fill(files, 0, Buffer.allocUnsafe(view.count * BLOCK), true);
      view.kinds.forEach((kind, i) => kind === 'unknown' && addRange(result.unknown, next + i * BLOCK, BLOCK));
      at = next + view.count * BLOCK;
    }
  }

  private nextAllocated(chunk: Chunk, offset: number): number | undefined {
    const size = this.extentBytes;
    for (let index = Math.floor(offset / size); index < chunk.pages.length * PAGE_EXTENTS; index++) {
      const extent = chunk.peek(index);
      if (typeof extent === 'number' || extent.count === 0) continue;
      for (let at = Math.max(0, offset - index * size); at < size; at += BLOCK) {
        if (extent.has(at / BLOCK)) return index * size + at;
      }
    }
    return undefined;
  }

  allocated(id: ChunkId, { offset, length }: Range): Range[] {
    const chunk = this.parts.state.chunks.get(id);
    if (!chunk) return [{ offset, length }];
    const ranges: Range[] = [];
    this.parts.content.split(offset, length, (index, from, to) => {
      const extent = chunk.peek(index);
      if (typeof extent === 'number' || extent.count === 0) return;
      const add = (block: number, count: number): void => {
        const start = Math.max(from, block * BLOCK);
        addRange(ranges, index * this.extentBytes + start, Math.min(to, (block + count) * BLOCK) - start);
      };
      forEachRun(Math.floor(from / BLOCK), Math.ceil(to / BLOCK), (block) => extent.has(block), add);
    });
    return ranges;
  }
}
