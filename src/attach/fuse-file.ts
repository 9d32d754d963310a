import { constants as fs } from 'node:fs';
import { constants as os } from 'node:os';
import { BLOCK, GiB } from '../base/geometry.js';
import type { Call } from '../nbd/link.js';
import { Command, Errno } from '../nbd/wire.js';
import { FuseChannel, MAX_WRITE, REPLY_HEADER, REQUEST_HEADER } from './fuse-channel.js';

// Numbers and offsets are those of <linux/fuse.h>, version 7.38.
const MINOR_VERSION = 38;
const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  init: 26,
  interrupt: 36,
  batchForget: 42,
  fallocate: 43,
} as const;
const Init = { asyncRead: 1 << 0, bigWrites: 1 << 5, asyncDirectIo: 1 << 15, maxPages: 1 << 22 } as const;
const Open = { directIo: 1 << 0, noFlush: 1 << 5, parallelDirectWrites: 1 << 6 } as const;
const Fallocate = { punchHole: 0x02, zeroRange: 0x10 } as const;

const NOTIFY_STORE = 4;

const ROOT = 1n;
const FILE = 2n;
const WRITE_DATA = REQUEST_HEADER + 40;
const MAX_BACKGROUND = 256;
/** The kernel is told of every change, so it may cache attributes for good. */
const VALID_SECONDS = 2n ** 31n;

const writeReply = Buffer.alloc(REPLY_HEADER + 8);

const allOf = (flags: Record<string, number>): number => Object.values(flags).reduce((all, flag) => all | flag);
const u64 = (from: Buffer, at: number): number => from.readUInt32LE(at) + from.readUInt32LE(at + 4) * 2 ** 32;
const errnoFor = (nbdError: number): number =>
  !nbdError || nbdError === Errno.ENOSPC || nbdError === Errno.ENOTSUP ? nbdError : Errno.EIO;

/** A FUSE file system in which every name is the same file: a volume. Nothing is cached on the way to the gateway. */
export class FuseFile {
  readonly channel: FuseChannel;

  constructor(
    fd: number,
    private readonly link: { submit(call: Call): void },
    public size: number,
    onEnd: () => void,
  ) {
    this.channel = new FuseChannel(fd, (request) => this.handle(request), onEnd);
  }

  /**
   * Storing the last byte moves the kernel's idea of the size at once. Invalidating the size does not, as the kernel
   * discards an answer that races with a write, and Linux 7.3 ignores a store of nothing. The byte is never read or
   * written back: it leaves its page incomplete and clean, and all I/O is direct.
   */
  grow(size: number): void {
    if (size <= this.size) return;
    this.size = size;
    const notice = Buffer.alloc(REPLY_HEADER + 24 + 1);
    notice.writeBigUInt64LE(FILE, REPLY_HEADER);
    notice.writeBigUInt64LE(BigInt(size - 1), REPLY_HEADER + 8);
    notice.writeUInt32LE(1, REPLY_HEADER + 16);
    this.channel.notify(NOTIFY_STORE, notice);
  }

  private handle(request: Buffer): void {
    // A counter, which no device lives long enough to take past 2^53.
    const unique = u64(request, 8);
    // Where reads, writes and fallocate all have theirs.
    const offset = u64(request, REQUEST_HEADER + 8);
    switch (request.readUInt32LE(4)) {
      case Opcode.read:
        return this.read(unique, offset, request.readUInt32LE(REQUEST_HEADER + 16));
      case Opcode.write:
        return this.write(unique, offset, request.readUInt32LE(REQUEST_HEADER + 16));
      case Opcode.fallocate:
        if (!(request.readUInt32LE(REQUEST_HEADER + 24) & allOf(Fallocate))) {
          return this.channel.reply(unique, os.errno.EOPNOTSUPP);
        }
        return this.zero(unique, offset, u64(request, REQUEST_HEADER + 16));
      // A write is answered only when it is durable. The kernel takes this answer for success, and never asks again.
      case Opcode.fsync:
        return this.channel.reply(unique, os.errno.ENOSYS);
      case Opcode.release:
        return this.channel.reply(unique, 0);
      case Opcode.init:
        return this.answer(unique, 64, (out) => {
          out.writeUInt32LE(7, 0);
          out.writeUInt32LE(MINOR_VERSION, 4);
          out.writeUInt32LE(request.readUInt32LE(REQUEST_HEADER + 12) & allOf(Init), 12);
          out.writeUInt16LE(MAX_BACKGROUND, 16);
          out.writeUInt16LE(MAX_BACKGROUND, 18);
          out.writeUInt32LE(MAX_WRITE, 20);
          out.writeUInt16LE(MAX_WRITE / BLOCK, 28);
        });
      case Opcode.lookup:
        return this.answer(unique, 128, (out) => {
          out.writeBigUInt64LE(FILE, 0);
          out.writeBigUInt64LE(VALID_SECONDS, 16);
          out.writeBigUInt64LE(VALID_SECONDS, 24);
          this.describe(FILE, out.subarray(40));
        });
      case Opcode.getattr:
        return this.answer(unique, 104, (out) => {
          out.writeBigUInt64LE(VALID_SECONDS, 0);
          this.describe(request.readBigUInt64LE(16), out.subarray(16));
        });
      case Opcode.open:
        return this.answer(unique, 16, (out) => out.writeUInt32LE(allOf(Open), 8));
      // The loop driver takes the block size as its unit of discards.
      case Opcode.statfs:
        return this.answer(unique, 80, (out) => {
          out.writeUInt32LE(BLOCK, 40);
          out.writeUInt32LE(255, 44);
          out.writeUInt32LE(BLOCK, 48);
        });
      case Opcode.forget:
      case Opcode.batchForget:
      case Opcode.interrupt:
        return;
      default:
        return this.channel.reply(unique, os.errno.ENOSYS);
    }
  }

  private answer(unique: number, bytes: number, fill: (out: Buffer) => void): void {
    const reply = Buffer.alloc(REPLY_HEADER + bytes);
    fill(reply.subarray(REPLY_HEADER));
    this.channel.reply(unique, 0, reply);
  }

  private describe(node: bigint, attributes: Buffer): void {
    attributes.writeBigUInt64LE(node, 0);
    attributes.writeBigUInt64LE(BigInt(node === ROOT ? 0 : this.size), 8);
    attributes.writeUInt32LE(node === ROOT ? fs.S_IFDIR | 0o700 : fs.S_IFREG | 0o600, 60);
    attributes.writeUInt32LE(1, 64);
    attributes.writeUInt32LE(BLOCK, 80);
  }

  private read(unique: number, offset: number, length: number): void {
    const reply = this.channel.allocate(REPLY_HEADER + length);
    const done = (error: number): void => {
      this.channel.reply(unique, errnoFor(error), reply);
      this.channel.release(reply);
    };
    this.link.submit({ command: Command.read, offset, length, data: reply.subarray(REPLY_HEADER), done });
  }

  private write(unique: number, offset: number, length: number): void {
    const data = this.channel.keep(WRITE_DATA, length);
    const done = (error: number): void => {
      writeReply.writeUInt32LE(length, REPLY_HEADER);
      this.channel.reply(unique, errnoFor(error), writeReply);
      this.channel.release(data);
    };
    this.link.submit({ command: Command.write, offset, length, data, done });
  }

  private zero(unique: number, offset: number, left: number): void {
    const length = Math.min(left, GiB);
    const done = (error: number): void => {
      if (error || length === left) this.channel.reply(unique, errnoFor(error));
      else this.zero(unique, offset + length, left - length);
    };
    this.link.submit({ command: Command.zeroes, offset, length, done });
  }
}
