import { spawn } from 'node:child_process';
import { basename } from 'node:path';
import { errnoOf } from '../../base/errors.js';

export class ToolError extends Error {
  constructor(
    readonly exitCode: number | null,
    message: string,
  ) {
    super(message);
  }
}

/**
 * Runs a program and gives its output. `signal` kills it, but the result settles only once it has gone.
 * An error never repeats the arguments, which may hold mount flags.
 *
 * Whatever touches a volume's device runs this way. I/O waits for as long as the replicas are unreachable, and within
 * this process a few such waits would take every thread that Node has for files.
 */
export function runTool(program: string, args: string[], signal: AbortSignal): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], env: { ...process.env, LC_ALL: 'C' } });
    const kill = (): void => void child.kill('SIGKILL');
    signal.addEventListener('abort', kill);
    const output: Buffer[] = [];
    let complaint = '';
    child.stdout.on('data', (data: Buffer) => output.push(data));
    child.stderr.on('data', (data: Buffer) => (complaint = (complaint + data.toString()).slice(0, 1000)));
    child.on('error', (error) => (complaint = errnoOf(error) === 'ENOENT' ? 'it is not installed' : error.message));
    child.on('close', (code, killedBy) => {
      signal.removeEventListener('abort', kill);
      if (code === 0) return resolve(Buffer.concat(output));
      const reason = complaint.trim().replace(/\s+/g, ' ') || (killedBy ?? `exit status ${code}`);
      reject(new ToolError(code, `${basename(program)} failed: ${reason}`));
    });
  });
}
