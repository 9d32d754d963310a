import { status } from '@grpc/grpc-js';
import type { Clock } from '../base/clock.js';

/** A failure whose status has no `AshlarError` code. It tells the caller that the work may still be going on. */
export class PendingError extends Error {
  constructor(
    readonly code: status.ABORTED | status.DEADLINE_EXCEEDED,
    message: string,
  ) {
    super(message);
  }
}

/** Runs one named part of a call. `signal` fires at the deadline, and `action` should then stop what it started. */
export type Step = <T>(name: string, action: (signal: AbortSignal) => Promise<T>, deadlineMs?: number) => Promise<T>;

type Work<T> = (step: Step) => Promise<T>;

/** Longer than the managers' and the attacher's own deadlines, whose errors say more. */
const STEP_DEADLINE_MS = 45_000;

/**
 * Lets one call at a time work on a volume or a snapshot.
 *
 * A step that passes its deadline fails the call at once, but the volume stays busy until the step has really ended:
 * a process that waits on a device cannot be killed, and a retry must not run beside it.
 */
export class Operations {
  private readonly running = new Map<string | symbol, { call: string; step: string; since: number }>();

  constructor(private readonly clock: Clock) {}

  /** For how long the step that has run longest has run, in milliseconds. */
  oldestStepAge(): number {
    const now = this.clock.now();
    return [...this.running.values()].reduce((age, { since }) => Math.max(age, now - since), 0);
  }

  run<T>(call: string, volume: string, work: Work<T>): Promise<T> {
    return this.perform(call, `volume ${volume}`, work);
  }

  runOnSnapshot<T>(call: string, snapshot: string, work: Work<T>): Promise<T> {
    return this.perform(call, `snapshot ${snapshot}`, work);
  }

  /** For a call that changes nothing. Its steps have deadlines, but it neither waits for others nor holds them up. */
  inspect<T>(call: string, subject: string, work: Work<T>): Promise<T> {
    return this.perform(call, subject, work, Symbol());
  }

  private async perform<T>(call: string, subject: string, work: Work<T>, key: string | symbol = subject): Promise<T> {
    const other = this.running.get(key);
    if (other) {
      const age = Math.round((this.clock.now() - other.since) / 1000);
      throw new PendingError(status.ABORTED, `${subject} is busy: ${other.call} has been ${other.step} for ${age} s`);
    }
    const current = { call, step: 'starting', since: this.clock.now() };
    this.running.set(key, current);

    return new Promise<T>((resolve, reject) => {
      const step: Step = async (name, action, deadlineMs = STEP_DEADLINE_MS) => {
        Object.assign(current, { step: name, since: this.clock.now() });
        const overdue = new AbortController();
        const cancel = this.clock.after(deadlineMs, () => {
          const message = `${subject}: ${name} did not finish within ${deadlineMs / 1000} s`;
          const error = new PendingError(
            status.DEADLINE_EXCEEDED,
            `${message}; see whether "ashlar status" is healthy`,
          );
          overdue.abort(error);
          reject(error);
        });
        try {
          const result = await action(overdue.signal);
          // The caller has been told that the call failed, so its later steps must not start.
          overdue.signal.throwIfAborted();
          return result;
        } finally {
          cancel();
        }
      };
      (async () => work(step))()
        .finally(() => this.running.delete(key))
        .then(resolve, reject);
    });
  }
}
