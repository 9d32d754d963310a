import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync } from 'node:fs';
import { ReadStream } from 'node:tty';
import koffi from 'koffi';
import { ASHLAR, isolated } from './harness.js';

const libc = koffi.load(null);
const unlock = libc.func('int unlockpt(int)');
const otherEnd = libc.func('const char *ptsname(int)');

/** Runs `ashlar ARGS` on a pseudo-terminal, and gives all that it drew there. */
export async function onTerminal(args, env) {
  const open = (path) => openSync(path, constants.O_RDWR | constants.O_NOCTTY);
  const ours = open('/dev/ptmx');
  unlock(ours);
  const theirs = open(otherEnd(ours));
  const stdio = [theirs, theirs, theirs];
  const child = spawn(process.execPath, [ASHLAR, ...args], { stdio, env: isolated({ TERM: 'xterm', ...env }) });
  closeSync(theirs);
  let screen = '';
  const output = new ReadStream(ours).setEncoding('utf8').on('data', (text) => (screen += text));
  // It ends with EIO.
  const [[code]] = await Promise.all([once(child, 'exit'), once(output, 'close').catch(() => {})]);
  return { code, screen };
}
