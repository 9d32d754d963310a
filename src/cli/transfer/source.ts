// A raw image to read: a file, a block device, or a pipe.
import { type FileHandle, open } from 'node:fs/promises';
import { AshlarError, errnoOf, messageOf } from '../../base/errors.js';
import { BLOCK, roundUp } from '../../base/geometry.js';
import { dataRanges, endOf } from '../../base/holes.js';
import { cut, type Piece, PIECE_BYTES } from './pieces.js';

export interface Source {
  /** Unknown for a pipe. */
  sizeBytes?: number;
  /** How much `pieces` will yield; 0 for a pipe. */
  dataBytes: number;
  /** In order, and in whole blocks: the last is filled up with zeros. */
  pieces: AsyncIterable<Piece>;
  close(): Promise<void>;
}

const CONVERT = 'convert it with `qemu-img convert -O raw`';
const UNPACK = 'unpack it, or pipe it to `volume import NAME - --size SIZE`';
const FORMATS = [
  ['514649fb', 'a qcow2 image', CONVERT],
  ['4b444d56', 'a VMDK image', CONVERT],
  ['7668647866696c65', 'a VHDX image', CONVERT],
  ['636f6e6563746978', 'a VHD image', CONVERT],
  ['1f8b08', 'compressed with gzip', UNPACK],
  ['fd377a585a00', 'compressed with xz', UNPACK],
  ['28b52ffd', 'compressed with zstd', UNPACK],
] as const;

/** Refuses the start of a file that is plainly not a raw image. */
export function checkRaw({ offset, data }: Piece): void {
  const [, kind, advice] = FORMATS.find(([magic]) => data.toString('hex', 0, 8).startsWith(magic)) ?? [];
  if (offset > 0 || !kind) return;
  throw new AshlarError('invalid', `the image is ${kind}, not raw: ${advice}; or give --raw to take it as it is`);
}

async function* piecesOfPipe(input: AsyncIterable<Buffer>): AsyncGenerator<Piece> {
  let [piece, filled] = [{ offset: 0, data: Buffer.alloc(PIECE_BYTES) }, 0];
  for await (const bytes of input) {
    for (let at = 0; at < bytes.length;) {
      const copied = bytes.copy(piece.data, filled, at);
      [at, filled] = [at + copied, filled + copied];
      if (filled < PIECE_BYTES) continue;
      yield piece;
      [piece, filled] = [{ offset: piece.offset + PIECE_BYTES, data: Buffer.alloc(PIECE_BYTES) }, 0];
    }
  }
  // What a command that failed at the other end of the pipe leaves.
  if (piece.offset + filled === 0) throw new AshlarError('invalid', 'the image is empty');
  if (filled > 0) yield { offset: piece.offset, data: piece.data.subarray(0, roundUp(filled, BLOCK)) };
}

/** A file system's holes can be smaller than a block. */
function* blockRanges(fd: number, size: number): Generator<[number, number]> {
  let reached = 0;
  for (const [start, end] of dataRanges(fd, 0, size)) {
    yield [Math.max(reached, start - (start % BLOCK)), (reached = roundUp(end, BLOCK))];
  }
}

async function* piecesOfFile(file: FileHandle, size: number): AsyncGenerator<Piece> {
  for (const range of blockRanges(file.fd, size)) {
    for (const [offset, length] of cut(...range)) {
      const data = Buffer.alloc(length);
      for (let at = 0, wanted = Math.min(length, size - offset); at < wanted;) {
        const { bytesRead } = await file.read(data, at, wanted - at, offset + at);
        if (bytesRead === 0) throw new AshlarError('in-use', 'the image shrank while it was read');
        at += bytesRead;
      }
      yield { offset, data };
    }
  }
}

/** `-` is standard input. */
export async function openSource(path: string): Promise<Source> {
  if (path === '-') {
    if (process.stdin.isTTY) throw new AshlarError('invalid', 'standard input is a terminal: pipe the image in');
    return {
      dataBytes: 0,
      pieces: piecesOfPipe(process.stdin),
      close: () => Promise.resolve(void process.stdin.destroy()),
    };
  }
  const file = await open(path).catch((error: Error) => {
    throw new AshlarError(
      errnoOf(error) === 'ENOENT' ? 'not-found' : 'invalid',
      `cannot read the image: ${messageOf(error)}`,
    );
  });
  const close = (): Promise<void> => file.close();
  const stats = await file.stat();
  if (stats.isFIFO()) return { dataBytes: 0, pieces: piecesOfPipe(file.createReadStream({ autoClose: false })), close };
  const sizeBytes = stats.isFile() || stats.isBlockDevice() ? endOf(file.fd) : -1;
  if (sizeBytes <= 0) {
    await close();
    throw new AshlarError(
      'invalid',
      `${path} is ${sizeBytes === 0 ? 'empty' : 'not a file, a block device or a pipe'}`,
    );
  }
  let dataBytes = 0;
  for (const [start, end] of blockRanges(file.fd, sizeBytes)) dataBytes += end - start;
  return { sizeBytes, dataBytes, pieces: piecesOfFile(file, sizeBytes), close };
}
