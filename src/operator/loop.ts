const GAP_MS = 100;

/**
 * Runs a task again and again, never twice at once: after the delay that it returns, or sooner when woken. A burst of
 * wakes is one run, and a wake during a run is not lost. The task must not throw.
 */
export class Loop {
  private woken = false;
  private interrupt = (): void => {};

  wake(): void {
    this.woken = true;
    this.interrupt();
  }

  async run(signal: AbortSignal, task: () => Promise<number>): Promise<void> {
    signal.addEventListener('abort', () => this.wake());
    while (!signal.aborted) {
      this.woken = false;
      const delay = await task();
      await new Promise((resolve) => setTimeout(resolve, GAP_MS));
      if (this.woken) continue;
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, Math.max(0, delay - GAP_MS));
        this.interrupt = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
  }
}
