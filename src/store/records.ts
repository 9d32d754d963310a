// The one encoding of changes, in the journal and in the catalog alike.
import { assert } from '../base/errors.js';
import type { ChunkId } from '../base/geometry.js';
import { keepSpecimen } from '../base/specimens.js';

/** A type's stored number is its index here plus one. Zero ends a series of records. */
const TYPES = [
  ...(['note', 'drop', 'clone', 'stage', 'cancel', 'commit', 'discard', 'install'] as const),
  ...(['last', 'holes', 'extents', 'homes', 'deferral'] as const), // Only in the catalog.
];
/** `placed` is data that was written to slots of its own: the body says where. */
const KINDS = ['void', 'data', 'zero', 'unknown', 'placed'] as const;
export const HEADER_BYTES = 56;
const EMPTY: Buffer = Buffer.alloc(0);

/** Each type uses some of the fields, and leaves the others zero. */
export class Change {
  kind: (typeof KINDS)[number] = 'void';
  source: ChunkId = 0;
  epoch = 0;
  sequence = 0;
  stamp = 0;
  offset = 0;
  length = 0;
  body = EMPTY;

  constructor(
    public type: (typeof TYPES)[number],
    public chunk: ChunkId,
    fields?: Partial<Change>,
  ) {
    if (fields) Object.assign(this, fields);
  }

  with(fields: Partial<Change>): Change {
    return Object.assign(new Change(this.type, this.chunk, this), fields);
  }
}

// These fields outgrow small integers, which would give later changes another shape.
keepSpecimen(new Change('note', 2 ** 32, { source: 2 ** 32, sequence: 2 ** 32, stamp: 2 ** 32 }));

export const recordBytes = (change: Change): number => HEADER_BYTES + change.body.length;
export const bodyOf = (record: Buffer): Buffer => record.subarray(HEADER_BYTES);

/** Returns where the body begins. */
export function encodeHeader(change: Change, bodyBytes: number, view: DataView, at: number): number {
  view.setUint32(at, (TYPES.indexOf(change.type) + 1) | (KINDS.indexOf(change.kind) << 8), true);
  view.setUint32(at + 4, bodyBytes, true);
  view.setFloat64(at + 8, change.chunk, true);
  view.setFloat64(at + 16, change.source, true);
  view.setFloat64(at + 24, change.epoch, true);
  view.setFloat64(at + 32, change.sequence, true);
  view.setFloat64(at + 40, change.stamp, true);
  view.setUint32(at + 48, change.offset, true);
  view.setUint32(at + 52, change.length, true);
  return at + HEADER_BYTES;
}

/** Returns where the record ends. `view` is of the same memory as `bytes`. */
export function encodeAt(change: Change, bytes: Buffer, view: DataView, at: number): number {
  const { body } = change;
  const bodyAt = encodeHeader(change, body.length, view, at);
  if (body.length > 0) bytes.set(body, bodyAt);
  return bodyAt + body.length;
}

export function encode(change: Change, record: Buffer = Buffer.allocUnsafe(recordBytes(change))): Buffer {
  encodeAt(change, record, new DataView(record.buffer, record.byteOffset, record.length), 0);
  return record;
}

/** Goes through records where they lie. They have passed their checksum. */
export class Cursor {
  /** Where the record at hand, and then its body, begin and end. */
  start = 0;
  bodyStart = 0;
  end = 0;
  readonly view: DataView;

  constructor(private readonly bytes: Buffer) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Moves to the next record, if there is one. */
  next(): boolean {
    const { bytes, view, end: at } = this;
    if (at >= bytes.length || bytes[at] === 0) return false;
    this.start = at;
    this.bodyStart = at + HEADER_BYTES;
    this.end = this.bodyStart + view.getUint32(at + 4, true);
    const isKnown = bytes[at]! <= TYPES.length && bytes[at + 1]! < KINDS.length;
    assert(isKnown && this.end <= bytes.length, 'a record with a good checksum is well formed');
    return true;
  }

  get type(): Change['type'] {
    return TYPES[this.bytes[this.start]! - 1]!;
  }

  get chunk(): ChunkId {
    return this.view.getFloat64(this.start + 8, true);
  }

  get source(): ChunkId {
    return this.view.getFloat64(this.start + 16, true);
  }

  /** Its body shares the records' memory. */
  change(): Change {
    const { bytes, view, start } = this;
    const change = new Change(this.type, this.chunk);
    change.kind = KINDS[bytes[start + 1]!]!;
    change.source = this.source;
    change.epoch = view.getFloat64(start + 24, true);
    change.sequence = view.getFloat64(start + 32, true);
    change.stamp = view.getFloat64(start + 40, true);
    change.offset = view.getUint32(start + 48, true);
    change.length = view.getUint32(start + 52, true);
    if (this.end > this.bodyStart) change.body = bytes.subarray(this.bodyStart, this.end);
    return change;
  }
}

export function* decode(bytes: Buffer): Generator<Change> {
  for (const cursor = new Cursor(bytes); cursor.next();) yield cursor.change();
}
