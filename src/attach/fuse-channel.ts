import { closeSync, constants, openSync, writeSync } from 'node:fs';
import koffi from 'koffi';
import { errnoOf } from '../base/errors.js';
import { KiB, MiB } from '../base/geometry.js';
import { loudly } from '../base/loudly.js';
import { poller, type Source } from '../base/poller.js';
import { check, ensureNode, lastError, libc, type Poll } from './libc.js';
import { Spares } from './spares.js';

export const MAX_WRITE = MiB;
/** The size of `fuse_in_header`. Integers are in the machine's order: little-endian on all that we support. */
export const REQUEST_HEADER = 40;
/** The size of `fuse_out_header`. */
export const REPLY_HEADER = 16;

const MS_NOSUID_NODEV_NOEXEC = 14;
const MNT_DETACH_NOFOLLOW = 10;
/** The kernel reads a request only into room for the largest. */
const BUFFER_BYTES = MAX_WRITE + 4 * KiB;
/** Data up to this size is copied out of the buffer; larger data keeps the buffer. */
const COPY_BYTES = 256 * KiB;
/** Past this much in unanswered requests, the rest wait in the kernel, where they cost nothing. */
const HELD_BYTES = 16 * MiB;
/** Requests taken in one turn of the event loop, so that other volumes get theirs. */
const BATCH = 64;

// Requests are handled as they are read, and replies are written at once, so all channels share their buffers.
const spares = new Spares(BUFFER_BYTES, HELD_BYTES);
let inbox = spares.take(BUFFER_BYTES);
const bareReply = Buffer.alloc(REPLY_HEADER);

/** Gives the descriptor from which the new file system's requests are read. */
export function mountFuse(mountPoint: string): number {
  const fd = openSync(ensureNode('/dev/fuse', constants.S_IFCHR, 10, 229), constants.O_RDWR | constants.O_NONBLOCK);
  try {
    const options = `fd=${fd},rootmode=40000,user_id=0,group_id=0,max_read=${MAX_WRITE}`;
    check(libc.mount('ashlar', mountPoint, 'fuse.ashlar', MS_NOSUID_NODEV_NOEXEC, options), 'mounting FUSE');
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Unmounts without waiting for the server or for open files. Does nothing if there is no mount. */
export const unmount = (path: string): void => void libc.umount(path, MNT_DETACH_NOFOLLOW);

/**
 * A mounted connection to /dev/fuse, polled by the event loop, so that an idle volume occupies no thread.
 *
 * This process must never open a file of the mount, or a device on top of one. Closing it at death would wait for an
 * answer from the process that is dying, and not even SIGKILL ends that wait.
 */
export class FuseChannel implements Source {
  closed = false;
  private readonly poll: Poll;
  private held = 0;
  paused = false;
  private polling = true;

  /** `request` is valid only during `onRequest`. `onEnd` follows `close`, or the last use of the file system. */
  constructor(
    readonly fd: number,
    private readonly onRequest: (request: Buffer) => void,
    private readonly onEnd: () => void,
  ) {
    this.poll = koffi.node.poll(fd, this.onReadable);
  }

  /** While it is paused, new requests wait in the kernel. */
  pause(paused: boolean): void {
    this.paused = paused;
    this.adjustPolling();
  }

  /** Room for a reply. Like the result of `keep`, it counts as held until it is released. */
  allocate(bytes: number): Buffer {
    const buffer = spares.take(bytes);
    this.held += buffer.buffer.byteLength;
    return buffer;
  }

  /** Makes part of the current request outlast `onRequest`. */
  keep(start: number, bytes: number): Buffer {
    if (bytes <= COPY_BYTES) {
      const copy = this.allocate(bytes);
      inbox.copy(copy, 0, start, start + bytes);
      return copy;
    }
    const data = inbox.subarray(start, start + bytes);
    inbox = this.allocate(BUFFER_BYTES);
    return data;
  }

  release(data: Buffer): void {
    this.held -= data.buffer.byteLength;
    spares.give(data);
    this.adjustPolling();
    if (this.held === 0) poller.expectNext(this);
  }

  /** Errors are left for the event loop to meet again. */
  take(): number {
    return this.polling && !this.closed ? Math.max(0, libc.read(this.fd, inbox, BUFFER_BYTES)) : 0;
  }

  deliver(): void {
    this.onRequest(inbox);
    this.adjustPolling();
  }

  /** Fills in the header at the start of `reply`, and sends it. */
  reply(unique: number, errno: number, reply: Buffer = bareReply): void {
    this.send(unique, -errno, reply, errno ? REPLY_HEADER : reply.length);
  }

  /** As `reply`, for a message that answers nothing. */
  notify(code: number, notice: Buffer): void {
    this.send(0, code, notice, notice.length);
  }

  /** Fails every request from here on, unless another process has the descriptor. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.poll.close();
    closeSync(this.fd);
    setImmediate(this.onEnd);
  }

  private send(unique: number, code: number, message: Buffer, length: number): void {
    if (this.closed) return;
    message.writeUInt32LE(length, 0);
    message.writeInt32LE(code, 4);
    message.writeUInt32LE(unique >>> 0, 8);
    message.writeUInt32LE(Math.floor(unique / 2 ** 32), 12);
    try {
      writeSync(this.fd, message, 0, length);
    } catch (error) {
      // The kernel has given up on the request, or on the whole connection.
      if (errnoOf(error) !== 'ENOENT' && errnoOf(error) !== 'ENODEV') throw error;
    }
  }

  private readonly onReadable = loudly(() => this.readRequests());

  private readRequests(): void {
    for (let count = 0; count < BATCH && this.held < HELD_BYTES; count++) {
      if (libc.read(this.fd, inbox, BUFFER_BYTES) >= 0) {
        this.onRequest(inbox);
        continue;
      }
      const error = lastError();
      if (error === 'ENODEV' || error === 'ECONNABORTED') this.close();
      else if (error !== 'EAGAIN' && error !== 'EINTR' && error !== 'ENOENT') check(-1, 'reading /dev/fuse');
      return;
    }
    this.adjustPolling();
  }

  private adjustPolling(): void {
    const wanted = !this.paused && this.held < HELD_BYTES;
    if (this.closed || wanted === this.polling) return;
    this.polling = wanted;
    if (wanted) this.poll.start(this.onReadable);
    else this.poll.stop();
  }
}
