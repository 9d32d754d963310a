// The body of a `placed` record: for each extent its slot, its nonce and the checksum of every block.
import { BLOCK } from '../base/geometry.js';
import { blockChecksum, type Place, setEntry, TABLE_BYTES } from './table.js';

export interface Placement extends Place {
  readonly checksums: Buffer;
}

export function encodePlacement(place: Place, data: Buffer): Buffer {
  const blocks = data.length / BLOCK;
  const body = Buffer.allocUnsafe(8 + 4 * blocks);
  body.writeUInt32LE(place.slot, 0);
  body.writeUInt32LE(place.nonce, 4);
  for (let block = 0; block < blocks; block++) {
    body.writeUInt32LE(blockChecksum(place, block, data.subarray(block * BLOCK, (block + 1) * BLOCK)), 8 + 4 * block);
  }
  return body;
}

export function* placementsIn(body: Buffer, blocksPerExtent: number): Generator<Placement> {
  const size = 8 + 4 * blocksPerExtent;
  for (let at = 0; at < body.length; at += size) {
    yield {
      slot: body.readUInt32LE(at),
      nonce: body.readUInt32LE(at + 4),
      checksums: body.subarray(at + 8, at + size),
    };
  }
}

export function tableOf(placement: Placement, stamp: number): Buffer {
  const table = Buffer.alloc(TABLE_BYTES);
  for (let block = 0; block < placement.checksums.length / 4; block++) {
    setEntry(table, placement, block, stamp, placement.checksums.readUInt32LE(4 * block));
  }
  return table;
}
