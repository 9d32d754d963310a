import type { Socket } from 'node:net';
import { KiB, MAX_TRANSFER } from '../base/geometry.js';
import { descriptorOf } from '../net/direct.js';
import { sendBufferOf, setSendBuffer, unreadBytesOf } from '../net/send-buffer.js';

/** A wide socket takes a whole transfer, with the kernel's overhead. */
export const WIDE = { sockets: 16, bytes: MAX_TRANSFER + 128 * KiB };

/**
 * Lets large replies leave in one system call. A usual send buffer takes a fifth of a transfer, so each would wait
 * through five turns of the event loop, which are long when there are many clients, and hold its memory meanwhile.
 * What a client has not read is the gateway's memory too, so only a few sockets are wide at a time.
 */
export class WideSockets {
  /** With the size that each had before. The one that was wanted longest ago comes first. */
  private readonly wide = new Map<Socket, number>();

  /** The socket stays as it is if the one that would have to make way for it is still being read. */
  widen(socket: Socket): void {
    if (this.wide.has(socket)) return this.putLast(socket);
    const fd = descriptorOf(socket);
    const usual = sendBufferOf(fd);
    if (usual === 0 || usual >= WIDE.bytes) return;
    if (this.wide.size === WIDE.sockets && !this.narrowFirst()) return;
    this.wide.set(socket, usual);
    setSendBuffer(fd, WIDE.bytes);
  }

  /** For a socket that has closed. */
  forget(socket: Socket): void {
    this.wide.delete(socket);
  }

  private narrowFirst(): boolean {
    const [socket, usual] = this.wide.entries().next().value!;
    const fd = descriptorOf(socket);
    if (unreadBytesOf(fd) > usual) {
      this.putLast(socket);
      return false;
    }
    setSendBuffer(fd, usual);
    return this.wide.delete(socket);
  }

  private putLast(socket: Socket): void {
    const usual = this.wide.get(socket)!;
    this.wide.delete(socket);
    this.wide.set(socket, usual);
  }
}
