// Tuples as bytes: the same on a disk and in a frame. All numbers are little-endian.
import { AshlarError } from '../../base/errors.js';
import { BLOCK, CHUNK_BYTES } from '../../base/geometry.js';
import { MAX_ENTRIES, STATUSES, type Answer, type Ask } from './messages.js';
import { UNWRITTEN, type Tuple, type WriteId } from './tuple.js';

/** A tuple is its round (6 bytes), its rival (6), zero or not (1), a count of receipts (1), its id and the receipts. */
const TUPLE_HEAD_BYTES = 14;
/** A writer (4) and a serial (6). */
const ID_BYTES = 10;
/** The room that a replica keeps for each block's tuple. */
export const TUPLE_BYTES = 256;
/** Leaves room in a stored chunk for the tuples. */
export const ROUNDS_CHUNK_BYTES = CHUNK_BYTES / 2;
const MAX_RECEIPTS = Math.floor((TUPLE_BYTES - TUPLE_HEAD_BYTES) / ID_BYTES) - 1;

/** An entry is its block (4), flags (1), status or room (1) and waits (2), then any tuple. Data follows the last. */
const ENTRY_BYTES = 8;
const HAS_TUPLE = 1;
const HAS_DATA = 2;
const WANTS_DATA = 4;
const ROOMS = ['usual', 'needed', 'forced'] as const;
const NO_RECEIPTS: readonly WriteId[] = [];

const tupleBytes = (receipts: number): number => TUPLE_HEAD_BYTES + ID_BYTES * (1 + receipts);
const malformed = (reason: string): AshlarError => new AshlarError('invalid', `malformed frame: ${reason}`);

function writeId(id: WriteId, into: Buffer, at: number): number {
  return into.writeUIntLE(id.serial, into.writeUInt32LE(id.writer, at), 6);
}

const readId = (from: Buffer, at: number): WriteId => ({
  writer: from.readUInt32LE(at),
  serial: from.readUIntLE(at + 4, 6),
});

/** Returns where it ends. */
export function writeTuple({ value, round, rival }: Tuple, into: Buffer, at: number): number {
  into.writeUIntLE(round, at, 6);
  into.writeUIntLE(rival, at + 6, 6);
  into[at + 12] = Number(value.zero);
  into[at + 13] = value.receipts.length;
  at = writeId(value, into, at + TUPLE_HEAD_BYTES);
  for (const receipt of value.receipts) at = writeId(receipt, into, at);
  return at;
}

/** Zeros stand for a block that was never written. */
export function readTuple(from: Buffer, at: number): Tuple {
  const round = from.readUIntLE(at, 6);
  if (round === 0) return UNWRITTEN;
  const count = from[at + 13]!;
  const { writer, serial } = readId(from, at + TUPLE_HEAD_BYTES);
  const receipts =
    count === 0 ? NO_RECEIPTS : Array.from({ length: count }, (_, i) => readId(from, at + tupleBytes(i)));
  return { value: { writer, serial, zero: from[at + 12] === 1, receipts }, round, rival: from.readUIntLE(at + 6, 6) };
}

/** The same bytes in fewer buffers: those that lie end to end in memory become one, without a copy. */
export function coalesce(parts: readonly Buffer[]): Buffer[] {
  const joined: Buffer[] = [];
  for (let i = 0; i < parts.length;) {
    const first = parts[i++]!;
    const { buffer, byteOffset } = first;
    let { length } = first;
    while (parts[i]?.buffer === buffer && parts[i]!.byteOffset === byteOffset + length) length += parts[i++]!.length;
    joined.push(length === first.length ? first : Buffer.from(buffer, byteOffset, length));
  }
  return joined;
}

export function join(parts: readonly Buffer[]): Buffer {
  const joined = parts.length === 1 ? parts : coalesce(parts);
  return joined.length === 1 ? joined[0]! : Buffer.concat(joined);
}

export function encodeEntries(entries: readonly (Ask | Answer)[]): Buffer[] {
  let length = 0;
  for (const { tuple } of entries) length += ENTRY_BYTES + (tuple ? tupleBytes(tuple.value.receipts.length) : 0);
  const head = Buffer.allocUnsafe(length);
  const payload: Buffer[] = [];
  let at = 0;
  for (const entry of entries) {
    const { block, tuple, data } = entry;
    const ask = 'room' in entry;
    head.writeUInt32LE(block, at);
    head[at + 4] = (tuple ? HAS_TUPLE : 0) | (data ? HAS_DATA : 0) | (ask && entry.wantsData ? WANTS_DATA : 0);
    head[at + 5] = ask ? ROOMS.indexOf(entry.room) : STATUSES.indexOf(entry.status);
    at = head.writeUInt16LE(ask ? Math.min(entry.waits, 0xffff) : 0, at + 6);
    if (tuple) at = writeTuple(tuple, head, at);
    if (data) payload.push(data);
  }
  return payload.length === 0 ? [head] : [head, ...coalesce(payload)];
}

type Make<T> = (block: number, tuple: Tuple | undefined, flags: number, choice: number, waits: number) => T;

function decodeEntries<T extends Ask | Answer>(body: Buffer, count: number, choices: number, make: Make<T>): T[] {
  if (count > MAX_ENTRIES) throw malformed(`${count} blocks are over the limit of ${MAX_ENTRIES}`);
  const entries: T[] = [];
  const withData: T[] = [];
  let at = 0;
  while (entries.length < count) {
    const flags = body[at + 4] ?? 0;
    const receipts = flags & HAS_TUPLE ? (body[at + ENTRY_BYTES + 13] ?? 0) : -1;
    const end = at + ENTRY_BYTES + (receipts < 0 ? 0 : tupleBytes(receipts));
    if (end > body.length) throw malformed(`it ends within block ${entries.length + 1} of ${count}`);
    const tuple = receipts < 0 ? undefined : readTuple(body, at + ENTRY_BYTES);
    if (receipts > MAX_RECEIPTS || body[at + 5]! >= choices || (tuple && tuple.rival > tuple.round)) {
      throw malformed(`block ${entries.length + 1} of ${count} has a field out of range`);
    }
    const entry = make(body.readUInt32LE(at), tuple, flags, body[at + 5]!, body.readUInt16LE(at + 6));
    entries.push(entry);
    if (flags & HAS_DATA) withData.push(entry);
    at = end;
  }
  if (body.length - at !== withData.length * BLOCK) {
    throw malformed(`${withData.length} blocks carry ${body.length - at} bytes`);
  }
  for (const entry of withData) entry.data = body.subarray(at, (at += BLOCK));
  return entries;
}

export const decodeAsks = (body: Buffer, count: number): Ask[] =>
  decodeEntries<Ask>(body, count, ROOMS.length, (block, tuple, flags, room, waits) => ({
    block,
    tuple,
    data: undefined,
    wantsData: (flags & WANTS_DATA) !== 0,
    room: ROOMS[room]!,
    waits,
  }));

export const decodeAnswers = (body: Buffer, count: number): Answer[] =>
  decodeEntries<Answer>(body, count, STATUSES.length, (block, tuple, _, status) => ({
    block,
    status: STATUSES[status]!,
    tuple,
    data: undefined,
  }));
