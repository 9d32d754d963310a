// Where a raw image goes: a new sparse file, or standard output.
import { lstatSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { AshlarError, errnoOf, messageOf } from '../../base/errors.js';
import { cut, type Piece, withoutZeros, ZEROS } from './pieces.js';

export interface Sink {
  /** In order of offset. What is skipped is zeros. */
  write(piece: Piece): Promise<void>;
  finish(sizeBytes: number): Promise<void>;
  /** Leaves nothing of an image that was not finished. */
  close(): Promise<void>;
}

function standardOutput(): Sink {
  if (process.stdout.isTTY) throw new AshlarError('invalid', 'standard output is a terminal: pipe the image somewhere');
  let reached = 0;
  const put = (data: Buffer): Promise<void> =>
    new Promise((resolve, reject) => {
      reached += data.length;
      process.stdout.write(data, (error) => (error ? reject(error) : resolve()));
    });
  async function fillTo(offset: number): Promise<void> {
    for (const [, length] of cut(reached, offset)) await put(ZEROS.subarray(0, length));
  }
  return { write: ({ offset, data }) => fillTo(offset).then(() => put(data)), finish: fillTo, close: async () => {} };
}

function refuseExisting(path: string): void {
  if (lstatSync(path, { throwIfNoEntry: false })) throw new AshlarError('exists', `${path} exists: name a new file`);
}

/** `-` is standard output. A file gets its name only once it is whole and synced. */
export async function openSink(path: string): Promise<Sink> {
  if (path === '-') return standardOutput();
  refuseExisting(path);
  const partial = `${path}.${process.pid}.partial`;
  const explain = (error: Error): never => {
    const full = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(errnoOf(error) ?? '');
    throw new AshlarError(full ? 'no-space' : 'invalid', `cannot write ${path}: ${messageOf(error)}`);
  };
  const file = await open(partial, 'wx', 0o600).catch(explain);
  return {
    async write(piece) {
      for (const { offset, data } of withoutZeros(piece)) {
        for (let at = 0; at < data.length;) {
          at += (await file.write(data, at, data.length - at, offset + at).catch(explain)).bytesWritten;
        }
      }
    },
    async finish(sizeBytes) {
      await file.truncate(sizeBytes).catch(explain);
      await file.sync().catch(explain);
      refuseExisting(path);
      await rename(partial, path);
      const directory = await open(dirname(path));
      await directory.sync().finally(() => directory.close());
    },
    close: () => file.close().finally(() => rm(partial, { force: true })),
  };
}
