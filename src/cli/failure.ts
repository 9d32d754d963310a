import { inspect } from 'node:util';
import { CommanderError } from 'commander';
import { AshlarError, errnoOf } from '../base/errors.js';
import { EXIT_CODES, exitCodeOf } from '../base/exit-codes.js';
import { Interrupted } from './interrupt.js';

/** Exits once what has been printed is out: a pipe takes a long report in several steps. */
export function exit(code: number): void {
  process.stdout.write('', () => process.exit(code));
}

/** Reports `error` and exits. Only a bug gets a stack trace. */
export function fail(error: unknown): void {
  if (error instanceof CommanderError) return exit(error.exitCode === 0 ? 0 : EXIT_CODES.invalid);
  // By the signal itself, so that a shell stops its script too.
  if (error instanceof Interrupted) return void process.kill(process.pid, error.signal);
  const expected = error instanceof AshlarError || (error instanceof Error && 'syscall' in error);
  process.stderr.write(`ashlar: ${expected ? error.message : inspect(error)}\n`);
  const code = exitCodeOf(error);
  // A server that has thrown must not take another step, so the exit waits only if there is output to lose.
  if (process.stdout.writableLength === 0) process.exit(code);
  exit(code);
}

/** A reader that has left, such as `head`, is no failure, and must not stop a local cluster. */
export function guardOutput(): void {
  process.stderr.on('error', () => {});
  process.stdout.on('error', (error) => errnoOf(error) === 'EPIPE' || fail(error));
}
