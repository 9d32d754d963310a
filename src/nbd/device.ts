/** Called exactly once, possibly from within the call. */
export type Done<T = void> = (error: Error | undefined, result?: T) => void;

/**
 * One client's handle on a volume. Ranges are sector-aligned, non-empty and within `size`, and may overlap others in
 * flight. A finished write is durable and visible to every handle, so there is nothing to flush.
 *
 * An `AshlarError` of code `no-space` is ENOSPC and any other error is EIO.
 */
export interface BlockDevice {
  /**
   * Follows the volume: once an open has given a greater size, every handle has it. Linux cannot replace a connection
   * that works, so that is how its devices grow.
   */
  readonly size: number;
  /** The server refuses writes and zeroings as EPERM, and the device sees none. */
  readonly readOnly: boolean;
  /**
   * The same on a later open only if it is the same volume and no other node can have had it in between. A client
   * that reconnects and finds another must not send its old writes, or trust its cache.
   */
  readonly tenure: string;
  /** Whether other volumes have lately had to wait where this one is stored. */
  readonly contested: boolean;
  /** Whether this write, if it came next, would most likely reach the servers as less than a whole transfer. */
  isPart(offset: number, length: number): boolean;
  /** The result's buffers, in order, add up to `length`. The caller owns those that came from `borrow`. */
  read(offset: number, length: number, done: Done<Buffer[]>): void;
  /** The device owns `data` from here on. */
  write(offset: number, data: Buffer, done: Done): void;
  /** Makes the range read as zeros and frees its space. */
  zero(offset: number, length: number, done: Done): void;
  /** Consecutive extents from `offset` on. They may stop short of `length`, but there is at least one. */
  extents(offset: number, length: number, done: Done<{ length: number; allocated: boolean }[]>): void;
  close(): void;
}

/** What an NBD server offers. An `AshlarError`'s message is passed on to the client. */
export interface Exports {
  list(): Promise<string[]>;
  /** The size, without attaching. */
  size(name: string): Promise<number>;
  /**
   * Attaches, which may wait for as long as the cluster is unavailable; `signal` says the client has gone.
   * `onRevoked` is called if the volume is later taken away, and the server then closes the connection.
   */
  open(name: string, signal: AbortSignal, onRevoked: () => void): Promise<BlockDevice>;
}
