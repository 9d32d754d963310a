export const SECTORS_PER_BLOCK = 8;

/**
 * Whether one block, zeros at first, behaved as a strictly linearizable register.
 *
 * An operation is `{ kind, start, end, first, values }`: it wrote or read `values` in the sectors from `first` on, at
 * one instant between `start` and `end`. A write of kind `cut` failed, or its host crashed, at `end`. It may have had
 * no effect, but it may not have one later: that is the strict part.
 *
 * The search is Wing and Gong's, and never visits a state twice.
 */
export function isLinearizable(operations) {
  const seen = new Set();
  const all = operations.toSorted((a, b) => a.start - b.start).map((operation, index) => ({ ...operation, index }));

  /** `open` holds the operations before `all[next]` that have no place in the order yet. */
  function search(block, open, next) {
    for (;;) {
      // An operation may come next only if it began before every unplaced one ended.
      let horizon = Math.min(...open.map(({ end }) => end));
      for (; next < all.length && all[next].start < horizon; next++) {
        horizon = Math.min(horizon, all[next].end);
        open = [...open, all[next]];
      }
      // A read that fits changes nothing, so placing it at once rules no order out.
      const unplaced = open.filter((operation) => !fits(operation, block));
      if (unplaced.length === open.length) break;
      open = unplaced;
    }
    if (open.length === 0) return true;

    const state = `${next} ${open.map(({ index }) => index)} ${block}`;
    if (seen.has(state)) return false;
    seen.add(state);
    return open.some((write) => {
      if (write.kind === 'read') return false;
      const rest = open.filter((other) => other !== write);
      const written = block.toSpliced(write.first, write.values.length, ...write.values);
      return search(written, rest, next) || (write.kind === 'cut' && search(block, rest, next));
    });
  }
  return search(new Array(SECTORS_PER_BLOCK).fill(0), [], 0);
}

const fits = ({ kind, first, values }, block) => kind === 'read' && values.every((v, i) => v === block[first + i]);
