import { AshlarError, type ErrorCode } from './errors.js';

/** How `ashlar` exits on an expected failure; any other is 1. Scripts depend on these numbers. */
export const EXIT_CODES: Record<ErrorCode, number> = {
  invalid: 2,
  'out-of-range': 2,
  'not-found': 3,
  exists: 4,
  'in-use': 5,
  'no-space': 6,
  unavailable: 7,
  'data-loss': 8,
  denied: 9,
};

export const exitCodeOf = (error: unknown): number => (error instanceof AshlarError ? EXIT_CODES[error.code] : 1);

/** The kind of failure that a process of ours reported by exiting with `exitCode`. */
export const errorCodeOf = (exitCode: number | null): ErrorCode =>
  (Object.keys(EXIT_CODES) as ErrorCode[]).find((code) => EXIT_CODES[code] === exitCode) ?? 'unavailable';
