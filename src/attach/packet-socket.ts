// Unix sockets of type SOCK_SEQPACKET, whose messages can carry descriptors. Node has neither. The layouts are those
// of 64-bit Linux.
import { closeSync, fchmodSync, rmSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import koffi from 'koffi';
import { AshlarError } from '../base/errors.js';
import { SOL_SOCKET } from '../net/send-buffer.js';
import { MAX_PATH_BYTES } from '../net/unix-socket.js';
import { check, inNextTurn, lastError, libc, NONBLOCK_AND_CLOEXEC } from './libc.js';

const AF_UNIX = 1;
const SOCK_SEQPACKET = 5;
const SCM_RIGHTS = 1;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;
const MAX_MESSAGE_BYTES = 16_384;
const MAX_DESCRIPTORS = 8;
/** The size of `cmsghdr`. */
const RIGHTS_AT = 16;

const newSocket = (): number =>
  check(libc.socket(AF_UNIX, SOCK_SEQPACKET | NONBLOCK_AND_CLOEXEC, 0), 'making a socket');

function addressOf(path: string): Buffer {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new AshlarError('invalid', `the socket's path ${path} is over ${MAX_PATH_BYTES} bytes; choose a shorter one`);
  }
  return Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(`${path}\0`)]);
}

// Every call is synchronous, so all share these. Being constants, they outlive the pointers to them.
const data = Buffer.allocUnsafeSlow(MAX_MESSAGE_BYTES);
const rights = Buffer.allocUnsafeSlow(RIGHTS_AT + 4 * MAX_DESCRIPTORS);
const vector = Buffer.allocUnsafeSlow(16);

/** A `msghdr` for so much of `data` and of `rights`. */
function header(dataBytes: number, rightsBytes: number): BigUint64Array {
  vector.writeBigUInt64LE(koffi.address(data), 0);
  vector.writeBigUInt64LE(BigInt(dataBytes), 8);
  return BigUint64Array.of(0n, 0n, koffi.address(vector), 1n, koffi.address(rights), BigInt(rightsBytes), 0n);
}

export class PacketSocket {
  private closed = false;
  private wake: (() => void) | undefined;

  /** Undefined if nothing listens there. */
  static connect(path: string): PacketSocket | undefined {
    const address = addressOf(path);
    const fd = newSocket();
    if (libc.connect(fd, address, address.length) === 0) return new PacketSocket(fd);
    const error = lastError();
    closeSync(fd);
    if (error === 'ENOENT' || error === 'ECONNREFUSED') return undefined;
    throw new AshlarError('invalid', `cannot connect to ${path}: ${error}`);
  }

  /** Replaces whatever is at `path`. Only this user can connect. */
  static listen(path: string): PacketSocket {
    const address = addressOf(path);
    const fd = newSocket();
    fchmodSync(fd, 0o600);
    rmSync(path, { force: true });
    check(libc.bind(fd, address, address.length), `binding ${path}`);
    check(libc.listen(fd, 8), `listening on ${path}`);
    return new PacketSocket(fd);
  }

  private constructor(private readonly fd: number) {}

  /** Undefined once it has been closed. */
  async accept(): Promise<PacketSocket | undefined> {
    for (; !this.closed; await this.readable()) {
      const fd = libc.accept(this.fd, null, null, NONBLOCK_AND_CLOEXEC);
      if (fd >= 0) return new PacketSocket(fd);
    }
    return undefined;
  }

  /** False if the peer has no room just now. The peer gets descriptors of its own for the same open files. */
  trySend(message: object, descriptors: number[] = []): boolean {
    if (this.closed) throw new Error('the connection has closed');
    const rightsBytes = descriptors.length > 0 ? RIGHTS_AT + 4 * descriptors.length : 0;
    rights.writeBigUInt64LE(BigInt(rightsBytes), 0);
    rights.writeInt32LE(SOL_SOCKET, 8);
    rights.writeInt32LE(SCM_RIGHTS, 12);
    descriptors.forEach((fd, index) => rights.writeInt32LE(fd, RIGHTS_AT + 4 * index));
    const sent = libc.sendmsg(this.fd, header(data.write(JSON.stringify(message)), rightsBytes), MSG_NOSIGNAL);
    return !(sent < 0 && lastError() === 'EAGAIN') && check(sent, 'sending') > 0;
  }

  async send(message: object): Promise<void> {
    while (!this.trySend(message)) await setTimeout(5);
  }

  /** Undefined at the end of the connection. */
  async receive(): Promise<{ message: unknown; descriptors: number[] } | undefined> {
    while (!this.closed) {
      rights.fill(0);
      const bytes = libc.recvmsg(this.fd, header(data.length, rights.length), MSG_CMSG_CLOEXEC);
      if (bytes > 0) {
        const length = Math.max(0, rights.readUInt32LE(0) - RIGHTS_AT) / 4;
        const descriptors = Array.from({ length }, (_, index) => rights.readInt32LE(RIGHTS_AT + 4 * index));
        return { message: JSON.parse(data.toString('utf8', 0, bytes)), descriptors };
      }
      if (bytes === 0) break;
      const error = lastError();
      if (error === 'EAGAIN') await this.readable();
      // A reset is reported once, ahead of the messages that were sent before it.
      else if (error !== 'ECONNRESET' && error !== 'EINTR') break;
    }
    return undefined;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.wake?.();
    closeSync(this.fd);
  }

  private readable(): Promise<void> {
    return new Promise((resolve) => {
      const poll = koffi.node.poll(
        this.fd,
        inNextTurn(() => this.wake?.()),
      );
      this.wake = () => {
        this.wake = undefined;
        poll.close();
        resolve();
      };
    });
  }
}
