import type { Socket } from 'node:net';

/** Input is watched for only while it is expected this often. */
const HURRY_MS = 1.5;

export interface Destination {
  /** Where the next bytes must go. It may be asked again before any have come. */
  space(): Buffer;
  /** `count` bytes have arrived in `space()`. False pauses the socket, unless `space()` had under 32 KiB. */
  filled(count: number): boolean;
}

/** Brings a socket's input to a destination. */
export interface Intake {
  readonly socket: Socket;
  /** Negative before it has begun to connect, and once it has closed. */
  readonly descriptor: number;
  /** A small read, or its answer, has left alone, and the peer's part is due. */
  expect(): void;
  /** Ends a pause that the destination asked for. */
  resume(): void;
}

/** Tells whether input is expected often enough to be watched for. */
export class Pace {
  private lastAt = -Infinity;

  /** Called each time that it is expected. */
  isQuick(): boolean {
    const { lastAt } = this;
    this.lastAt = performance.now();
    return this.lastAt - lastAt < HURRY_MS;
  }
}
