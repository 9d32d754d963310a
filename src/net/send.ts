import { writevSync } from 'node:fs';
import type { Socket } from 'node:net';

const NOTHING: readonly Buffer[] = [];

/** -1 once it has closed. */
export const descriptorOf = (socket: Socket): number =>
  (socket as unknown as { _handle?: { fd?: number } })._handle?.fd ?? -1;

/** The parts that follow the first `bytes`. */
function after(parts: readonly Buffer[], bytes: number): readonly Buffer[] {
  let index = 0;
  while (index < parts.length && bytes >= parts[index]!.length) bytes -= parts[index++]!.length;
  if (index === parts.length) return NOTHING;
  const rest = parts.slice(index);
  if (bytes > 0) rest[0] = rest[0]!.subarray(bytes);
  return rest;
}

/**
 * Gives the kernel what it takes at once, and returns the rest, which must be queued. That spares the stream and the
 * callbacks of a socket's own `write`. Errors are left for that to meet again and report.
 */
export function sendAtOnce(socket: Socket, parts: readonly Buffer[]): readonly Buffer[] {
  const fd = descriptorOf(socket);
  if (fd < 0 || socket.connecting || !socket.writable || socket.writableLength > 0) return parts;
  try {
    return after(parts, writevSync(fd, parts));
  } catch {
    return parts;
  }
}

/** `left` is called once all have left, or with an error. */
export function queue(socket: Socket, parts: readonly Buffer[], left?: (error?: Error | null) => void): void {
  socket.cork();
  for (let i = 0; i < parts.length; i++) socket.write(parts[i]!, i === parts.length - 1 ? left : undefined);
  socket.uncork();
}
