import type { VolumeInfo, VolumeSpec } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { allocatedRanges } from '../../nbd/allocation.js';
import { connectNbd } from '../../nbd/client.js';
import type { Cluster } from '../cluster.js';
import { progressLine, withProgress } from '../terminal.js';
import { cut, overlapped, type Piece, withoutZeros } from './pieces.js';
import { withScratchVolume } from './scratch.js';
import type { Sink } from './sink.js';
import { checkRaw, type Source } from './source.js';

/** Runs `copy`, which counts the bytes that it has dealt with. */
function metered<T>(
  verb: string,
  totalBytes: number,
  copy: (count: (bytes: number) => void) => Promise<T>,
): Promise<T> {
  return withProgress((show) => {
    const began = performance.now();
    let done = 0;
    const count = (bytes: number): void => {
      done += bytes;
      show(`${verb}  ${progressLine(done, totalBytes && Math.max(done, totalBytes), performance.now() - began)}`);
    };
    count(0);
    return copy(count);
  });
}

/** The volume appears only once it holds the whole image. */
export function importImage(
  cluster: Cluster,
  source: Source,
  spec: VolumeSpec,
  { raw, signal }: { raw?: boolean; signal: AbortSignal },
): Promise<{ volume: VolumeInfo; dataBytes: number }> {
  const { admin } = cluster;
  async function* checked(): AsyncGenerator<Piece> {
    for await (const piece of source.pieces) {
      signal.throwIfAborted();
      if (!raw) checkRaw(piece);
      if (piece.offset + piece.data.length > spec.sizeBytes)
        throw new AshlarError('invalid', `the image is larger than --size, ${formatSize(spec.sizeBytes)}`);
      yield piece;
    }
  }
  return metered('Importing', source.dataBytes, (count) =>
    withScratchVolume(cluster, { purpose: 'import', spec, signal }, async (scratch, socket) => {
      const client = await connectNbd(socket, scratch.name, signal);
      let dataBytes = 0;
      async function write(piece: Piece): Promise<number> {
        const parts = [...withoutZeros(piece)];
        await Promise.all(parts.map(({ offset, data }) => ((dataBytes += data.length), client.write(offset, data))));
        return piece.data.length;
      }
      for await (const bytes of overlapped(checked(), write)) count(bytes);
      await client.close();
      signal.throwIfAborted();
      await admin.markInitialised(scratch.name);
      return { volume: await admin.createVolume(spec, { fromVolume: scratch.name }), dataBytes };
    }),
  );
}

/** Reads a clone, so the image is of one instant even while the volume is being written. Returns the bytes read. */
export function exportImage(
  cluster: Cluster,
  spec: VolumeSpec,
  sink: Sink,
  { snapshot, signal }: { snapshot?: boolean; signal: AbortSignal },
): Promise<number> {
  const source = snapshot ? { fromSnapshot: spec.name } : { fromVolume: spec.name };
  return withScratchVolume(cluster, { purpose: 'export', spec, source, signal }, (clone, socket) =>
    metered('Exporting', clone.allocatedBytes, async (count) => {
      const client = await connectNbd(socket, clone.name, signal);
      async function* wanted(): AsyncGenerator<[number, number]> {
        for await (const { offset, length } of allocatedRanges(socket, clone.name, clone.sizeBytes, signal)) {
          yield* cut(offset, offset + length);
        }
      }
      const read = async ([offset, length]: [number, number]): Promise<Piece> => ({
        offset,
        data: await client.read(offset, length),
      });
      let dataBytes = 0;
      for await (const piece of overlapped(wanted(), read)) {
        signal.throwIfAborted();
        await sink.write(piece);
        dataBytes += piece.data.length;
        count(piece.data.length);
      }
      await client.close();
      await sink.finish(clone.sizeBytes);
      return dataBytes;
    }),
  );
}
