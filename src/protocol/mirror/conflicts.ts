import { sharesBlock } from '../../base/geometry.js';
import type { Range } from '../../store/api.js';

const REMEMBERED = 256;

/**
 * Keeps the overlapping writes of different hosts in the order of their timestamps, so that every replica takes them
 * in the same order. It remembers the latest writes exactly, and of older ones only each host's highest timestamp.
 */
export class Conflicts {
  private readonly recent: (Range & { slot: number; timestamp: number })[] = [];
  private readonly floors: number[];

  /** No write so far has had a timestamp above `floor`. */
  constructor(writers: number, floor: number) {
    this.floors = new Array<number>(writers).fill(floor);
  }

  /** The timestamp that the write would have to beat, or 0 if it does. */
  toBeat(slot: number, range: Range, timestamp: number): number {
    let highest = 0;
    this.floors.forEach((floor, other) => other !== slot && (highest = Math.max(highest, floor)));
    for (const write of this.recent) {
      if (write.slot !== slot && write.timestamp > highest && sharesBlock(write, range)) highest = write.timestamp;
    }
    return timestamp > highest ? 0 : highest;
  }

  taken(slot: number, { offset, length }: Range, timestamp: number): void {
    if (this.recent.push({ slot, offset, length, timestamp }) <= REMEMBERED) return;
    const oldest = this.recent.shift()!;
    this.floors[oldest.slot] = Math.max(this.floors[oldest.slot]!, oldest.timestamp);
  }
}
