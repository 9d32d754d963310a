/**
 * For each contended block, the host whose operation has been put off most often. Others are told to wait, and so are
 * put off in their turn: the longer a host has waited, the longer it has the block to itself. A claim whose host has
 * died is overtaken in the same way. Safety never rests on claims, so a replica keeps them in memory only.
 */
export class Claims {
  private readonly claims = new Map<number, { generation: number; waits: number }>();

  /** Returns whether the host should wait. */
  press(block: number, generation: number, waits: number): boolean {
    const claim = this.claims.get(block);
    if (claim && claim.generation !== generation) {
      if ((claim.waits - waits || claim.generation - generation) > 0) return true;
    }
    if (waits > 0) this.claims.set(block, { generation, waits });
    else if (claim) this.claims.delete(block);
    return false;
  }
}
