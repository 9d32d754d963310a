import { type ChildProcessByStdio, spawn, type StdioOptions } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { numberOf } from './block-device.js';

export interface Report {
  device?: string;
  obstacle?: 'mounted' | 'open';
  error?: string;
}

/** The process that keeps a loop device open. */
export interface Holder {
  started(): Promise<Report>;
  ask(action: 'resize' | 'remove'): Promise<Report>;
  /** Leaves the device to clear itself when its last user has gone. */
  dismiss(): void;
}

/** The highest that every shell can name. */
export const DEVICE_FD = 9;
const PROGRAM = join(import.meta.dirname, 'holder.js');

/**
 * Between actions a holder is a shell, which takes almost no memory. A line on its input names the next action of
 * holder.js. The end of its input means that the attacher has let go, or has died.
 */
export const shellFor = (number: number, first = ':'): string[] => [
  '-c',
  `trap "" HUP INT TERM; ${first}; read -r action && exec "$1" "$2" "$action" "$3"`,
  'ashlar-holder',
  process.execPath,
  PROGRAM,
  String(number),
];

function start(program: string, args: string[]): Holder {
  // A copy of standard error keeps the device's descriptor from Node, whose threads abort if one of theirs is replaced.
  const stdio: StdioOptions = ['pipe', 'pipe', 'inherit', ...Array<'ignore'>(DEVICE_FD - 3).fill('ignore'), 2];
  // Detached, it is out of reach of a terminal's signals.
  const child = spawn(program, args, { stdio, detached: true }) as ChildProcessByStdio<Writable, Readable, null>;
  let failure = 'the process that holds the device has died';
  child.on('error', (error) => (failure = error.message));
  child.stdin.on('error', () => {});
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function next(): Promise<Report> {
    const line = await lines.next();
    return line.done ? { error: failure } : (JSON.parse(line.value) as Report);
  }
  return {
    started: next,
    ask(action) {
      child.stdin.write(`${action}\n`);
      return next();
    },
    dismiss: () => child.stdin.end(),
  };
}

export const holdNewDevice = (file: string, writable: boolean): Holder =>
  start(process.execPath, [PROGRAM, writable ? 'create' : 'create-read-only', file]);

export const holdDevice = (device: string): Holder =>
  start('/bin/sh', shellFor(numberOf(device), `exec ${DEVICE_FD}<"/dev/loop$3"; echo {}`));
