import { execFile, spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';

/** Runs a program to its end and gives its output. A failure's message includes what the program said. */
export function run([program, ...args], { input, env, timeout = 300_000 } = {}) {
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, { env, timeout, maxBuffer: 2 ** 28 }, (error, stdout) =>
      error ? reject(Object.assign(error, { message: `${error.message}${stdout.slice(-2000)}` })) : resolve(stdout),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Starts a program in its own session, out of reach of Ctrl-C, with its output in a file. */
export function daemon([program, ...args], log, env) {
  const fd = openSync(log, 'a');
  const child = spawn(program, args, { env, detached: true, stdio: ['pipe', fd, fd] });
  closeSync(fd);
  return child;
}

/** The process `depth` generations down a chain of only children. Throws while there is none. */
export function descendant(pid, depth) {
  if (depth === 0) return pid;
  const child = Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ')[0]);
  if (!child) throw new Error(`process ${pid} has no child yet`);
  return descendant(child, depth - 1);
}
