import type { Failure, Request } from './request.js';
import {
  ALLOCATION_CONTEXT,
  Chunk,
  CHUNK_HEADER_BYTES,
  Flag,
  HOLE_OF_ZEROS,
  prose,
  SIMPLE_REPLY_BYTES,
  SIMPLE_REPLY_MAGIC,
  STRUCTURED_REPLY_MAGIC,
  writeU64,
} from './wire.js';

/** Keeps a reply within the overhead that its request was charged. The client asks again for the rest. */
const MAX_EXTENTS = 500;

function header(magic: number, bytes: number, request: Request): Buffer {
  const reply = Buffer.allocUnsafe(bytes);
  reply.writeUInt32BE(magic, 0);
  reply.writeInt32BE(request.cookieHigh, 8);
  reply.writeInt32BE(request.cookieLow, 12);
  return reply;
}

export function simpleReply(request: Request, errno: number): Buffer {
  const reply = header(SIMPLE_REPLY_MAGIC, SIMPLE_REPLY_BYTES, request);
  reply.writeUInt32BE(errno, 4);
  return reply;
}

/** Has room for `inline` bytes of payload; `following` more are sent after it. */
function chunk(request: Request, type: number, last: boolean, inline: number, following = 0): Buffer {
  const reply = header(STRUCTURED_REPLY_MAGIC, CHUNK_HEADER_BYTES + inline, request);
  reply.writeUInt16BE(last ? 1 : 0, 4);
  reply.writeUInt16BE(type, 6);
  reply.writeUInt32BE(inline + following, 16);
  return reply;
}

export function dataChunk(request: Request, offset: number, length: number, last: boolean): Buffer {
  const reply = chunk(request, Chunk.data, last, 8, length);
  writeU64(reply, offset, CHUNK_HEADER_BYTES);
  return reply;
}

export function errorChunk(request: Request, { errno, message }: Failure): Buffer {
  const text = prose(message);
  const reply = chunk(request, Chunk.error, true, 6 + text.length);
  reply.writeUInt32BE(errno, CHUNK_HEADER_BYTES);
  reply.writeUInt16BE(text.length, CHUNK_HEADER_BYTES + 4);
  text.copy(reply, CHUNK_HEADER_BYTES + 6);
  return reply;
}

export function extentsChunk(request: Request, extents: { length: number; allocated: boolean }[]): Buffer {
  const merged: typeof extents = [];
  const most = request.flags & Flag.oneExtent ? 1 : MAX_EXTENTS;
  let left = request.length;
  for (const extent of extents) {
    const length = Math.min(extent.length, left);
    const previous = merged.at(-1);
    if (previous?.allocated === extent.allocated) previous.length += length;
    else if (left === 0 || merged.length === most) break;
    else merged.push({ length, allocated: extent.allocated });
    left -= length;
  }
  const reply = chunk(request, Chunk.blockStatus, true, 4 + 8 * merged.length);
  let at = reply.writeUInt32BE(ALLOCATION_CONTEXT.id, CHUNK_HEADER_BYTES);
  for (const { length, allocated } of merged) {
    at = reply.writeUInt32BE(allocated ? 0 : HOLE_OF_ZEROS, reply.writeUInt32BE(length, at));
  }
  return reply;
}
