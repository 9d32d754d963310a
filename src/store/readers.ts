interface Cohort {
  count: number;
  onEmpty?: () => void;
}

/** Counts queries in progress, so that a checkpoint can wait for those that may read what it will overwrite. */
export class Readers {
  private cohort: Cohort = { count: 0 };

  enter(): Cohort {
    this.cohort.count++;
    return this.cohort;
  }

  leave(cohort: Cohort): void {
    if (--cohort.count === 0) cohort.onEmpty?.();
  }

  /** Resolves when the queries begun so far have ended. */
  drain(): Promise<void> {
    const { cohort } = this;
    this.cohort = { count: 0 };
    return cohort.count === 0 ? Promise.resolve() : new Promise((resolve) => (cohort.onEmpty = resolve));
  }
}
