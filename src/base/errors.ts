/** The kinds of failure that a caller can act on. They map one to one onto gRPC status codes. */
export type ErrorCode =
  | 'invalid' // The request can never succeed as written.
  | 'not-found'
  | 'exists'
  | 'in-use' // Something else holds it, or the system is not in the state the request needs.
  | 'no-space'
  | 'out-of-range'
  | 'unavailable' // It may or may not have happened; trying again is safe.
  | 'data-loss'
  | 'denied'; // The caller's certificate does not allow it.

/** An expected failure. Its message says what failed, why, and what to do next, and is shown without a stack. */
export class AshlarError extends Error {
  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = 'AshlarError';
  }
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** The `code` of a system call's error, such as `ENOENT`. */
export const errnoOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException | undefined)?.code;

/** Checks an invariant, in production too: stopping is safer than storing data on a false belief. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`invariant broken: ${invariant}`);
}
