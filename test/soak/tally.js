const PROGRESS_EVERY = 25;

/** The figures of a run. */
export class Tally {
  /** Evidence that the faults did something. */
  effects = { lostSectors: 0, lostNames: 0, droppedPackets: 0, degradations: 0 };
  scrub;
  #rows = new Map();
  #faults = 0;
  #longestMixedPauseMs = 0;
  #began = performance.now();

  /**
   * A pause is put down to a fault only if that struck a whole cluster alone. Says whether it is time to print
   * progress.
   */
  add(faults, wasWhole, pauseMs) {
    const alone = wasWhole && faults.length === 1;
    if (!alone) this.#longestMixedPauseMs = Math.max(this.#longestMixedPauseMs, pauseMs);
    for (const { kind, target, holdMs } of faults) {
      const key = `${kind} ${target}`;
      const row = this.#rows.get(key) ?? { kind, target, count: 0, alone: 0 };
      this.#rows.set(key, row);
      row.count++;
      if (!alone) continue;
      row.alone++;
      if (pauseMs >= (row.longestPauseMs ?? 0)) Object.assign(row, { longestPauseMs: pauseMs, thatFaultMs: holdMs });
    }
    this.#faults += faults.length;
    return this.#faults % PROGRESS_EVERY < faults.length;
  }

  get #seconds() {
    return Math.round((performance.now() - this.#began) / 1000);
  }

  progress(planned) {
    return `${this.#faults} of ${planned} faults, ${this.#seconds} s`;
  }

  summary(clients, database) {
    const total = (name) => clients.reduce((sum, { counts }) => sum + counts[name], 0);
    return {
      faults: this.#faults,
      seconds: this.#seconds,
      byKind: [...this.#rows.keys()].sort().map((key) => this.#rows.get(key)),
      longestMixedPauseMs: this.#longestMixedPauseMs,
      load: {
        verifiedReads: total('reads'),
        acknowledgedWrites: total('writes'),
        unansweredWrites: total('unanswered'),
        verifiedTransactions: database?.committed.length ?? 0,
      },
      effects: this.effects,
      scrub: this.scrub,
    };
  }
}
