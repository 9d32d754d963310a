// The one encoding of changes, in the journal and in the catalog alike.
import { assert } from '../base/errors.js';
import type { ChunkId } from '../base/geometry.js';
import { keepSpecimen } from '../base/specimens.js';

/** A type's stored number is its index here plus one. Zero ends a series of records. */
const TYPES = [
  ...(['note', 'drop', 'clone', 'stage', 'cancel', 'commit', 'discard', 'install'] as const),
  ...(['last', 'holes', 'extents', 'homes'] as const), // Only in the catalog.
];
/** `placed` is data that was written to slots of its own: the body says where. */
const KINDS = ['void', 'data', 'zero', 'unknown', 'placed'] as const;
const HEADER_BYTES = 56;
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
}

// These fields outgrow small integers, which would give later changes another shape.
keepSpecimen(new Change('note', 2 ** 32, { source: 2 ** 32, sequence: 2 ** 32, stamp: 2 ** 32 }));

export const recordBytes = (change: Change): number => HEADER_BYTES + change.body.length;
export const bodyOf = (record: Buffer): Buffer => record.subarray(HEADER_BYTES);

export function encode(change: Change, record: Buffer = Buffer.allocUnsafe(recordBytes(change))): Buffer {
  record.writeUInt32LE((TYPES.indexOf(change.type) + 1) | (KINDS.indexOf(change.kind) << 8), 0);
  record.writeUInt32LE(change.body.length, 4);
  record.writeDoubleLE(change.chunk, 8);
  record.writeDoubleLE(change.source, 16);
  record.writeDoubleLE(change.epoch, 24);
  record.writeDoubleLE(change.sequence, 32);
  record.writeDoubleLE(change.stamp, 40);
  record.writeUInt32LE(change.offset, 48);
  record.writeUInt32LE(change.length, 52);
  if (change.body.length > 0) record.set(change.body, HEADER_BYTES);
  return record;
}

/** `bytes` have passed their checksum. The bodies share its memory. */
export function* decode(bytes: Buffer): Generator<Change> {
  for (let at = 0; at < bytes.length && bytes[at] !== 0;) {
    const type = TYPES[bytes[at]! - 1];
    const kind = KINDS[bytes[at + 1]!];
    const end = at + HEADER_BYTES + bytes.readUInt32LE(at + 4);
    assert(type && kind && end <= bytes.length, 'a record with a good checksum is well formed');
    const change = new Change(type, bytes.readDoubleLE(at + 8));
    change.kind = kind;
    change.source = bytes.readDoubleLE(at + 16);
    change.epoch = bytes.readDoubleLE(at + 24);
    change.sequence = bytes.readDoubleLE(at + 32);
    change.stamp = bytes.readDoubleLE(at + 40);
    change.offset = bytes.readUInt32LE(at + 48);
    change.length = bytes.readUInt32LE(at + 52);
    change.body = bytes.subarray(at + HEADER_BYTES, end);
    yield change;
    at = end;
  }
}
