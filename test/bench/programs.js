import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';

const running = new Set();
process.prependListener('exit', () => running.forEach((child) => child.kill('SIGKILL')));

function track(child) {
  running.add(child);
  return child.once('exit', () => running.delete(child));
}

/** Runs a program to its end, and resolves to its output. The promise's `child` is the process. */
export function run(program, args, options) {
  const pending = promisify(execFile)(program, args, { maxBuffer: 2 ** 26, ...options });
  return Object.assign(
    pending.then(({ stdout }) => stdout),
    { child: track(pending.child) },
  );
}

/** Starts a server that stays in the foreground, and returns a function that kills it. */
export function serve(program, args, options) {
  const child = track(spawn(program, args, { stdio: 'ignore', ...options }));
  const closed = once(child, 'close');
  return () => (child.kill('SIGKILL'), closed);
}
