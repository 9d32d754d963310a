import { closeSync, fstatSync, readSync, writevSync } from 'node:fs';
import { BLOCK, MiB } from '../base/geometry.js';
import type { Call } from '../nbd/link.js';
import { Command, Errno, readU64, u64 } from '../nbd/wire.js';
import { check, libc } from './libc.js';

export const SCRATCH_BYTES = 256 * MiB;
const MFD_CLOEXEC = 1;
/** A record is a block's offset in the volume, and then the block. */
const KEY = 8;
const RECORD = KEY + BLOCK;

/**
 * Keeps writes of whole blocks in memory, and lays them over what is read from the volume. The memory is a file, so
 * that a successor can be given it.
 */
export class Scratch {
  /** Where each block's record is in the file. */
  private readonly records = new Map<number, number>();

  constructor(
    private readonly volume: { submit(call: Call): void },
    readonly fd = check(libc.memfd('ashlar-scratch', MFD_CLOEXEC), 'making a file in memory'),
    private readonly limit = SCRATCH_BYTES,
  ) {
    const key = Buffer.alloc(KEY);
    for (let at = 0, { size } = fstatSync(fd); at < size; at += RECORD) {
      readSync(fd, key, 0, KEY, at);
      this.records.set(readU64(key, 0), at);
    }
  }

  submit(call: Call): void {
    const { command, offset, length, data } = call;
    // The kernel answers a refusal to zero by writing zeros.
    if (!data) return call.done(Errno.ENOTSUP);
    if (offset % BLOCK || length % BLOCK) return call.done(Errno.EINVAL);
    if (command === Command.write) return call.done(this.write(offset, data));
    const done = (errno: number): void => {
      for (let at = 0; at < length; at += BLOCK) {
        const record = this.records.get(offset + at);
        if (record !== undefined) readSync(this.fd, data, at, BLOCK, record + KEY);
      }
      call.done(errno);
    };
    this.volume.submit({ command, offset, length, data, done });
  }

  close(): void {
    this.records.clear();
    closeSync(this.fd);
  }

  private write(offset: number, data: Buffer): number {
    const { records } = this;
    for (let at = 0; at < data.length; at += BLOCK) {
      if (!records.has(offset + at) && records.size * BLOCK >= this.limit) return Errno.ENOSPC;
      const record = records.get(offset + at) ?? records.size * RECORD;
      writevSync(this.fd, [u64(offset + at), data.subarray(at, at + BLOCK)], record);
      records.set(offset + at, record);
    }
    return 0;
  }
}
