// A socket's bytes, past Node's streams.
import { writevSync } from 'node:fs';
import type { Socket } from 'node:net';
import koffi from 'koffi';
import { addressOf } from '../base/buffers.js';
import { KiB } from '../base/geometry.js';

const MSG_DONTWAIT = 0x40;
const MSG_NOSIGNAL = 0x4000;

/** To copy this much into one piece costs less than Node's way to `writev`. */
const gathered = Buffer.allocUnsafeSlow(16 * KiB);
const GATHERED = addressOf(gathered);

const libc = process.platform === 'linux' ? koffi.load(null) : undefined;
const send = libc?.func('long send(int, uintptr_t, size_t, int)');
const recv = libc?.func('long recv(int, uintptr_t, size_t, int)');

/** `fd` is a call into Node. What it says is kept on the handle, which a socket lets go of as it closes. */
const KEPT_FD = Symbol('fd');

interface Handle {
  readonly fd: number;
  readonly reading?: boolean;
  [KEPT_FD]?: number;
}

const handleOf = (socket: Socket) => (socket as unknown as { _handle?: Handle | null })._handle;

/** Negative before it has begun to connect, and once it has closed. */
export function descriptorOf(socket: Socket): number {
  const handle = handleOf(socket);
  if (!handle) return -1;
  const kept = handle[KEPT_FD] ?? -1;
  return kept >= 0 ? kept : (handle[KEPT_FD] = handle.fd);
}

/** Whether it is open, and not paused. */
export const isReading = (socket: Socket): boolean => handleOf(socket)?.reading === true;

/** Whether it is open, and has nothing queued that bytes given to the kernel would overtake. */
export const isClear = (socket: Socket): boolean =>
  descriptorOf(socket) >= 0 && !socket.connecting && socket.writable && socket.writableLength === 0;

/** The parts that follow the first `bytes`. */
export function after(parts: readonly Buffer[], bytes: number): Buffer[] {
  let index = 0;
  while (index < parts.length && bytes >= parts[index]!.length) bytes -= parts[index++]!.length;
  if (index === parts.length) return [];
  const rest = parts.slice(index);
  if (bytes > 0) rest[0] = rest[0]!.subarray(bytes);
  return rest;
}

/**
 * Gives the kernel what it takes at once, and returns the rest, which must be queued. That spares the stream and the
 * callbacks of a socket's own `write`. Errors are left for that to meet again and report.
 */
export function sendAtOnce(socket: Socket, parts: readonly Buffer[]): readonly Buffer[] {
  return isClear(socket) ? after(parts, write(descriptorOf(socket), parts)) : parts;
}

/** Copies the parts one after another, and returns where they end. */
export function gather(parts: readonly Buffer[], into: Buffer, at: number): number {
  for (const part of parts) {
    into.set(part, at);
    at += part.length;
  }
  return at;
}

function write(fd: number, parts: readonly Buffer[]): number {
  let bytes = 0;
  for (const part of parts) bytes += part.length;
  if (send && bytes <= gathered.length) {
    gather(parts, gathered, 0);
    return Math.max(0, send(fd, GATHERED, bytes, MSG_DONTWAIT | MSG_NOSIGNAL) as number);
  }
  try {
    return writevSync(fd, parts);
  } catch {
    return 0;
  }
}

export const canReceiveAtOnce = recv !== undefined;

/** What `recv` returns, without waiting. Only where `canReceiveAtOnce`. */
export const receive = (fd: number, address: number, room: number): number =>
  recv!(fd, address, room, MSG_DONTWAIT) as number;

/** As `receive`, but the end and errors read as nothing, and leave the socket ready for the event loop. */
export const receiveAtOnce = (socket: Socket, into: Buffer): number =>
  Math.max(0, receive(descriptorOf(socket), addressOf(into), into.length));

/** `left` is called once all have left, or with an error. */
export function queue(socket: Socket, parts: readonly Buffer[], left?: (error?: Error | null) => void): void {
  socket.cork();
  for (let i = 0; i < parts.length; i++) socket.write(parts[i]!, i === parts.length - 1 ? left : undefined);
  socket.uncork();
}
