// A client that only asks which ranges hold data. That takes structured replies, which the data path does without.
import { AshlarError, messageOf } from '../base/errors.js';
import { GiB } from '../base/geometry.js';
import { Stream } from './stream.js';
import * as wire from './wire.js';
import { counted, u16, u32, u64 } from './wire.js';

const READS_AS_ZEROS = 2;
const MAX_REPLY_BYTES = 2 ** 16;

async function payload(stream: Stream, length: number): Promise<Buffer> {
  if (length > MAX_REPLY_BYTES) throw new Error('its reply is malformed');
  return stream.take(length);
}

async function option(stream: Stream, type: number, ...fields: Buffer[]): Promise<void> {
  const data = Buffer.concat(fields);
  stream.outbox.send(Buffer.concat([wire.OPTION_MAGIC, u32(type), u32(data.length), data]));
  for (let reply = 0; reply !== wire.OptionReply.ack;) {
    const header = await stream.take(wire.OPTION_REPLY_BYTES);
    const text = await payload(stream, header.readUInt32BE(16));
    reply = header.readUInt32BE(12);
    if (reply >= wire.OPTION_ERROR) throw new Error(text.toString());
  }
}

/** The ranges of a volume's first `size` bytes that may hold something other than zeros, in order. */
export async function* allocatedRanges(
  socketPath: string,
  name: string,
  size: number,
  signal: AbortSignal,
): AsyncGenerator<{ offset: number; length: number }> {
  const stream = new Stream();
  const abort = (): void => void stream.socket.destroy();
  signal.addEventListener('abort', abort);
  try {
    signal.throwIfAborted();
    stream.socket.connect({ path: socketPath });
    await stream.take(wire.GREETING.length + 2);
    stream.outbox.send(u32(wire.Handshake.fixedNewstyle));
    await option(stream, wire.Option.structuredReply);
    await option(stream, wire.Option.setMetaContext, counted(name), u32(1), counted(wire.ALLOCATION_CONTEXT.name));
    await option(stream, wire.Option.go, counted(name), u16(0));
    for (let offset = 0; offset < size;) {
      const range = [u64(offset), u32(Math.min(GiB, size - offset))];
      stream.outbox.send(Buffer.concat([u32(wire.REQUEST_MAGIC), u32(wire.Command.blockStatus), u64(0), ...range]));
      const header = await stream.take(wire.CHUNK_HEADER_BYTES);
      const body = await payload(stream, header.readUInt32BE(16));
      if (header.readUInt16BE(6) !== wire.Chunk.blockStatus) throw new Error(body.toString('utf8', 6));
      for (let at = 4; at < body.length; at += 8) {
        const length = body.readUInt32BE(at);
        if (!(body.readUInt32BE(at + 4) & READS_AS_ZEROS)) yield { offset, length };
        offset += length;
      }
    }
  } catch (cause) {
    throw new AshlarError('unavailable', `cannot map the volume ${name}: ${messageOf(cause)}`, { cause });
  } finally {
    signal.removeEventListener('abort', abort);
    abort();
  }
}
