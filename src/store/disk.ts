/**
 * One directory of files: the only way that stores and managers reach stable storage. Nothing is durable before a
 * sync, and a crash may keep any subset of the unsynced sectors. Failures carry a system `code`, such as `EIO`.
 */
export interface Disk {
  /** Names the directory in messages. */
  readonly path: string;
  list(): Promise<string[]>;
  /**
   * Opens a file, creating it empty if need be. Its name is durable after `syncNames`. `uncached` asks that it be kept
   * out of the page cache, which changes no promise below.
   */
  open(name: string, uncached?: boolean): Promise<DiskFile>;
  rename(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  syncNames(): Promise<void>;
  /** Of the file system that holds the directory. */
  space(): Promise<{ totalBytes: number; freeBytes: number }>;
}

/** Buffers to be written one after another, from `position` on. */
export interface Piece {
  data: readonly Buffer[];
  position: number;
}

export interface DiskFile {
  /** Fills `into`; holes and whatever lies past the end read as zeros. */
  read(into: Buffer, position: number): Promise<void>;
  /** Like `read`, if that is quick enough to do without yielding. Otherwise false, with anything in `into`. */
  readAtOnce(into: Buffer, position: number): boolean;
  /** Like `read`, but the event loop waits for it. False, with anything in `into`, if it fails or falls short. */
  readNow(into: Buffer, position: number): boolean;
  /** Like `read`, for less. False, with anything in `into`, leaves it to `read` to get the bytes or name the error. */
  tryRead(into: Buffer, position: number): Promise<boolean>;
  write(data: readonly Buffer[], position: number): Promise<void>;
  /**
   * Tries many writes that do not overlap, for less than each would cost alone. It returns the pieces that may be
   * missing in whole or in part: `write` either writes such a piece, or names the error.
   */
  scatter(pieces: readonly Piece[]): Promise<readonly Piece[]>;
  /** Writes and syncs just these bytes. A failure is a failed sync. Fastest when aligned to 4 KiB. */
  writeThrough(data: Buffer, position: number): Promise<void>;
  /** Like `writeThrough`, if that is quick enough to do without yielding. Otherwise false, and that has to follow. */
  writeThroughAtOnce(data: Buffer, position: number): boolean;
  /** Like `read`, but past the page cache where the file system allows it. */
  readThrough(into: Buffer, position: number): Promise<void>;
  /** After a failure, the unsynced writes may be lost even though reads still show them. */
  sync(): Promise<void>;
  size(): Promise<number>;
  truncate(size: number): Promise<void>;
  /** Gives a range's space back; it then reads as zeros. */
  punch(position: number, length: number): Promise<void>;
  close(): Promise<void>;
}
