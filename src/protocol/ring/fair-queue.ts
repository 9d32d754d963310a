import { append } from '../../base/batches.js';

/**
 * Shares one link between origins: each keeps its own order, and the next item comes from the origin that has been
 * given the fewest bytes. So a host that floods the ring cannot starve another.
 */
export class FairQueue<Item extends { length: number }> {
  bytes = 0;
  private readonly queues = new Map<string, Item[]>();
  private readonly given = new Map<string, number>();
  /** What the origin served last had been given. A newcomer starts level with it, with no credit for being idle. */
  private level = 0;

  push(origin: string, item: Item): void {
    if (!this.queues.has(origin)) this.given.set(origin, this.level);
    append(this.queues, origin, item);
    this.bytes += item.length;
  }

  shift(): Item | undefined {
    let next: string | undefined;
    for (const [origin, given] of this.given)
      if (next === undefined || given < this.level) [next, this.level] = [origin, given];
    if (next === undefined) return undefined;
    const queue = this.queues.get(next)!;
    const item = queue.shift()!;
    this.bytes -= item.length;
    this.given.set(next, this.level + item.length);
    if (queue.length === 0) for (const map of [this.queues, this.given]) map.delete(next);
    return item;
  }
}
