const NONE: never[] = [];

/**
 * Blocks of one extent, by their numbers in it. Under writes that roam a large store, most lists have one block and
 * outlive the young generation, so a map for each would be much of the collector's work. A copy shares the array until
 * either list changes.
 */
export class BlockList<Block extends { readonly number: number }> {
  private blocks: Block[] = NONE;
  private shared = true;

  get size(): number {
    return this.blocks.length;
  }

  /** In rising order, and valid until the next change. */
  get all(): readonly Block[] {
    return this.blocks;
  }

  copy(): BlockList<Block> {
    const copy = new BlockList<Block>();
    copy.blocks = this.blocks;
    this.shared = true;
    return copy;
  }

  /** As `all`, but no change touches it. */
  snapshot(): readonly Block[] {
    this.shared = true;
    return this.blocks;
  }

  get(number: number): Block | undefined {
    const at = this.placeOf(number);
    return this.holds(at, number) ? this.blocks[at] : undefined;
  }

  set(block: Block): void {
    if (this.size === 0) return this.become([block]);
    const at = this.placeOf(block.number);
    // A push would reserve room for seventeen.
    if (this.size === 1 && !this.holds(at, block.number)) {
      return this.become(at === 0 ? [block, this.blocks[0]!] : [this.blocks[0]!, block]);
    }
    const blocks = this.own();
    if (!this.holds(at, block.number)) {
      for (let to = blocks.push(block) - 1; to > at; to--) blocks[to] = blocks[to - 1]!;
    }
    blocks[at] = block;
  }

  delete(number: number): void {
    const at = this.placeOf(number);
    if (this.holds(at, number)) this.own().splice(at, 1);
  }

  /** Replaces each block with what `change` gives, which has the same number, or removes it. */
  revise(change: (block: Block) => Block | undefined): void {
    const kept: Block[] = [];
    for (const block of this.blocks) {
      const changed = change(block);
      if (changed) kept.push(changed);
    }
    this.become(kept.length > 0 ? kept.slice() : kept);
  }

  /** The index of the first block whose number is not lower. */
  private placeOf(number: number): number {
    let low = 0;
    for (let high = this.size; low < high;) {
      const middle = (low + high) >> 1;
      if (this.blocks[middle]!.number < number) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private holds(at: number, number: number): boolean {
    return at < this.size && this.blocks[at]!.number === number;
  }

  private own(): Block[] {
    if (this.shared) this.become(this.blocks.slice());
    return this.blocks;
  }

  private become(blocks: Block[]): void {
    this.blocks = blocks;
    this.shared = false;
  }
}
