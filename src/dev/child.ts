import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { AshlarError } from '../base/errors.js';
import { errorCodeOf } from '../base/exit-codes.js';

const ASHLAR = join(import.meta.dirname, '../../bin/ashlar.js');
const DIE_WITH_PARENT = new URL('die-with-parent.js', import.meta.url).href;
const TAIL_BYTES = 16_384;

/** The reason that a process gave for exiting: the CLI's error line, or else its last log record. */
function lastWords(output: string): string {
  const lines = output.trimEnd().split('\n');
  const said = lines.findLast((line) => line.startsWith('ashlar: '));
  if (said) return said.slice('ashlar: '.length);
  try {
    return (JSON.parse(lines.at(-1)!) as { msg: string }).msg;
  } catch {
    return lines.at(-1)!;
  }
}

/** One run of `ashlar ARGS`, with its output appended to a log. */
export class Child {
  private readonly process: ChildProcess;
  /** Resolves once the process is gone, to what can be said of why. */
  readonly exited: Promise<AshlarError>;
  running = true;

  /** A `daemon` outlives this process; any other child dies with it. */
  constructor(name: string, args: string[], logFile: string, { daemon = false } = {}) {
    const log = openSync(logFile, 'a+');
    const start = fstatSync(log).size;
    this.process = spawn(process.execPath, [...(daemon ? [] : ['--import', DIE_WITH_PARENT]), ASHLAR, ...args], {
      // Its own session keeps a terminal's Ctrl-C from it, so that stopping happens in order.
      detached: true,
      cwd: '/',
      stdio: ['ignore', log, log],
      env: { ...process.env, ASHLAR_DEV_PID: String(process.pid) },
    });
    if (daemon) this.process.unref();

    const tail = (): string => {
      const buffer = Buffer.alloc(TAIL_BYTES);
      const from = Math.max(start, fstatSync(log).size - TAIL_BYTES);
      return buffer.toString('utf8', 0, readSync(log, buffer, 0, TAIL_BYTES, from));
    };
    this.exited = new Promise((resolve) => {
      let spawnError: Error | undefined;
      this.process.on('error', (error) => (spawnError = error));
      this.process.once('close', (code, signal) => {
        this.running = false;
        const reason = code === 0 ? '' : `: ${spawnError?.message ?? lastWords(tail())} (see ${logFile})`;
        closeSync(log);
        resolve(
          new AshlarError(errorCodeOf(code), `${name} ${signal ? `was killed by ${signal}` : `stopped${reason}`}`),
        );
      });
    });
  }

  get pid(): number | null {
    return (this.running && this.process.pid) || null;
  }

  async kill(): Promise<void> {
    this.process.kill('SIGKILL');
    await this.exited;
  }

  /** Asks it to exit, and insists after `graceMs`. */
  async stop(graceMs: number): Promise<void> {
    this.process.kill('SIGTERM');
    this.process.kill('SIGCONT');
    const timer = setTimeout(() => void this.kill(), graceMs);
    await this.exited;
    clearTimeout(timer);
  }
}
