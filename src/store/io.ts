import { type Clock, sleep } from '../base/clock.js';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { mark } from '../base/marks.js';
import type { DiskFile } from './disk.js';

const RETRY_DELAYS = [1, 4, 16, 64];

export interface IoOptions {
  clock: Clock;
  log: Log;
  readOnly?: boolean;
  verifyWrites?: boolean;
}

/** The gate that all of a store's disk calls pass. Once it stops, none starts, so a successor has the files alone. */
export class Io {
  /** Why it stopped. */
  error: Error | undefined;
  /** Called after a failure, once every file is closed. */
  onFailure: (error: Error) => void = () => {};
  readonly files = new Set<DiskFile>();
  private running = 0;
  private onIdle: (() => void) | undefined;
  private stopping: Promise<void> | undefined;
  private onStop!: (reason: Error) => void;
  private readonly stopped = new Promise<Error>((resolve) => (this.onStop = resolve));

  constructor(readonly options: IoOptions) {}

  /** One try, whose failure is the caller's to judge. */
  async attempt<T>(call: () => Promise<T>): Promise<T> {
    if (this.error) throw this.error;
    this.running++;
    try {
      return await call();
    } finally {
      if (--this.running === 0) this.onIdle?.();
    }
  }

  /** A bounded number of tries. Never for a sync: one that succeeds after one that failed proves nothing. */
  async retry<T>(call: () => Promise<T>): Promise<T> {
    for (let tries = 0; ; tries++) {
      try {
        return await this.attempt(call);
      } catch (error) {
        const delay = RETRY_DELAYS[tries];
        if (this.error || delay === undefined) throw error;
        mark('store.retry');
        await sleep(this.options.clock, delay);
      }
    }
  }

  /** Stops the store if `work` fails. */
  vital<T>(what: string, work: Promise<T>): Promise<T> {
    return work.catch((cause: unknown) => {
      throw this.cannot(what, cause);
    });
  }

  /** As `fail`, for an error of the disk's. */
  cannot(what: string, cause: unknown): Error {
    return this.fail(new AshlarError('unavailable', `cannot ${what}: ${messageOf(cause)}; check the disk`, { cause }));
  }

  /** For work that may be left waiting for ever if the store stops. */
  unlessStopped(work: Promise<void>): Promise<void> {
    return Promise.race([work, this.stopped.then((reason) => Promise.reject(reason))]);
  }

  /** Returns the first reason to stop. */
  fail(cause: unknown): Error {
    if (this.error) return this.error;
    const error = cause instanceof Error ? cause : new Error(String(cause));
    mark('store.stopped');
    void this.stop(error).then(() => this.onFailure(error));
    return error;
  }

  stop(reason: Error): Promise<void> {
    this.onStop((this.error ??= reason));
    return (this.stopping ??= this.closeFiles());
  }

  private async closeFiles(): Promise<void> {
    if (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
    await Promise.allSettled([...this.files].map((file) => file.close()));
  }
}
