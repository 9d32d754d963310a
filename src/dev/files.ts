import { createHash } from 'node:crypto';
import { lstatSync, mkdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';

/** Replaces a file in one step, so that no reader and no crash sees half of it. */
export function writeJson(path: string, value: unknown): void {
  writeFileSync(`${path}.new`, `${JSON.stringify(value, null, 2)}\n`, { flush: true });
  renameSync(`${path}.new`, path);
}

/** Undefined if there is no such file. */
export function readJson(path: string): unknown {
  try {
    return JSON.parse(readFileSync(path, 'utf8'));
  } catch (error) {
    if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR') return undefined;
    throw new AshlarError('invalid', `cannot read ${path}: ${messageOf(error)}`);
  }
}

/** A Unix socket's path has at most 107 bytes, and ours have names of up to 20. */
const FIT_FOR_SOCKETS = /^[\w./-]{1,80}$/;

/**
 * Where the cluster in `dir` keeps its sockets. That is inside it, unless its path is too long for a socket or would
 * need escaping in an NBD URI. The answer is the same on every run, so that clients can reconnect.
 */
export function socketDir(dir: string): string {
  const real = realpathSync(dir);
  if (FIT_FOR_SOCKETS.test(real)) return join(real, 'run');
  return `/tmp/ashlar-${createHash('sha256').update(real).digest('hex').slice(0, 16)}`;
}

/** The sockets give access to every volume, so their directory must be private. */
export function makeSocketDir(dir: string): string {
  const path = socketDir(dir);
  mkdirSync(path, { recursive: true, mode: 0o700 });
  const found = lstatSync(path);
  if (!found.isDirectory() || found.uid !== process.getuid?.()) {
    throw new AshlarError('in-use', `${path} belongs to another user: run as that user, or remove it`);
  }
  return path;
}
