/** Monotonic time in milliseconds. No two clocks need to agree on more than their rate. */
export interface Clock {
  now(): number;
  /** Runs `action` once after `delay`. The result cancels it. */
  after(delay: number, action: () => void): () => void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(delay, action) {
    const timer = setTimeout(action, delay);
    return () => clearTimeout(timer);
  },
};

export const sleep = (clock: Clock, delay: number): Promise<void> =>
  new Promise((resolve) => clock.after(delay, resolve));

/** Runs `action` every `period` until the result is called. */
export function every(clock: Clock, period: number, action: () => void): () => void {
  const run = (): void => {
    cancel = clock.after(period, run);
    action();
  };
  let cancel = clock.after(period, run);
  return () => cancel();
}
