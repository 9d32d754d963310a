import { errnoOf, messageOf } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { Disk, DiskFile, Piece } from './disk.js';
import type { Io } from './io.js';

const VERIFY_TRIES = 4;

/** One file in one directory, with retries. Any failure to change it stops the store. */
export class StableFile {
  private unsynced = false;
  private canPunch = true;

  private constructor(
    private readonly io: Io,
    /** Missing from a directory that may not be changed. It then reads as zeros, which no checksum accepts. */
    private readonly file: DiskFile | undefined,
    readonly path: string,
  ) {}

  static async open(io: Io, disk: Disk, name: string, uncached = false): Promise<StableFile> {
    const path = `${disk.path}/${name}`;
    const open = async (): Promise<DiskFile | undefined> => {
      if (io.options.readOnly && !(await disk.list()).includes(name)) return undefined;
      const file = await disk.open(name, uncached);
      io.files.add(file);
      return file;
    };
    return new StableFile(io, await io.vital(`open ${path}`, io.retry(open)), path);
  }

  /** False, with `into` zeroed, if the disk keeps refusing: a bad sector is damage like any other. */
  async read(into: Buffer, position: number, through = false): Promise<boolean> {
    const { file, io } = this;
    try {
      if (file) await io.retry(() => (through ? file.readThrough(into, position) : file.read(into, position)));
      else into.fill(0);
      return true;
    } catch (error) {
      if (io.error) throw io.error;
      io.options.log.warn({ file: this.path, position, error: messageOf(error) }, 'cannot read from the disk');
      into.fill(0);
      return false;
    }
  }

  readAtOnce(into: Buffer, position: number): boolean {
    return !this.io.error && (this.file?.readAtOnce(into, position) ?? false);
  }

  readNow(into: Buffer, position: number): boolean {
    return !this.io.error && (this.file?.readNow(into, position) ?? false);
  }

  tryRead(into: Buffer, position: number): Promise<boolean> | false {
    const { file } = this;
    return file !== undefined && this.io.attempt(() => file.tryRead(into, position));
  }

  async write(data: readonly Buffer[], position: number): Promise<void> {
    // Reading back from the page cache would prove nothing.
    if (this.io.options.verifyWrites) return this.writeThrough(Buffer.concat(data), position);
    await this.change('write to', (file) => file.write(data, position));
  }

  async scatter(pieces: readonly Piece[]): Promise<void> {
    let left = pieces;
    if (!this.io.options.verifyWrites) {
      await this.change('write to', async (file) => void (left = await file.scatter(pieces)));
    }
    await Promise.all(left.map(({ data, position }) => this.write(data, position)));
  }

  writeThrough(data: Buffer, position: number): Promise<void> {
    const write = (): Promise<void> => this.io.attempt(() => this.file!.writeThrough(data, position));
    const work = this.io.options.verifyWrites ? this.verified(write, data, position) : write();
    return this.io.vital(`write and sync ${this.path}`, work);
  }

  writeThroughAtOnce(data: Buffer, position: number): boolean {
    const { io } = this;
    try {
      return !io.error && !io.options.verifyWrites && this.file!.writeThroughAtOnce(data, position);
    } catch (cause) {
      throw io.cannot(`write and sync ${this.path}`, cause);
    }
  }

  private async verified(write: () => Promise<void>, data: Buffer, position: number): Promise<void> {
    const found = Buffer.allocUnsafe(data.length);
    for (let tries = 0; tries < VERIFY_TRIES; tries++) {
      await write();
      if ((await this.read(found, position, true)) && found.equals(data)) return;
      mark('store.write-read-back-wrong');
    }
    throw new Error(`what was written at ${position} does not read back`);
  }

  async sync(): Promise<void> {
    if (!this.unsynced) return;
    this.unsynced = false;
    const work = this.io.attempt(() => this.file!.sync());
    await this.io.vital(`sync ${this.path}`, work);
  }

  async size(): Promise<number> {
    const { file, io } = this;
    if (!file) return 0;
    const work = io.retry(() => file.size());
    return io.vital(`examine ${this.path}`, work);
  }

  empty(): Promise<void> {
    return this.change('truncate', (file) => file.truncate(0));
  }

  punch(position: number, length: number): Promise<void> {
    return this.change('free space in', async (file) => {
      try {
        if (this.canPunch) await file.punch(position, length);
      } catch (error) {
        if (errnoOf(error) !== 'EOPNOTSUPP') throw error;
        this.canPunch = false;
        this.io.options.log.warn({ file: this.path }, 'the file system cannot punch holes, so it gets no space back');
      }
    });
  }

  async close(): Promise<void> {
    const { file, io } = this;
    if (file && io.files.delete(file)) await file.close();
  }

  private async change(verb: string, call: (file: DiskFile) => Promise<void>): Promise<void> {
    const work = this.io.retry(() => call(this.file!));
    await this.io.vital(`${verb} ${this.path}`, work);
    this.unsynced = true;
  }
}

/** The copies of one file, which are meant to be equal. */
export type Copies = readonly StableFile[];

const opener =
  (uncached: boolean) =>
  (io: Io, disks: readonly Disk[], ...names: string[]): Promise<Copies> =>
    Promise.all(disks.flatMap((disk) => names.map((name) => StableFile.open(io, disk, name, uncached))));

export const openCopies = opener(false);
export const openUncached = opener(true);

export const onEach = (copies: Copies, action: (file: StableFile) => Promise<void>): Promise<unknown> =>
  copies.length === 1 ? action(copies[0]!) : Promise.all(copies.map(action));

export async function syncNames(io: Io, disks: readonly Disk[]): Promise<void> {
  const sync = (disk: Disk): Promise<void> => io.attempt(() => disk.syncNames());
  await Promise.all(disks.map((disk) => io.vital(`sync ${disk.path}`, sync(disk))));
}

export async function removeFiles(io: Io, disk: Disk, names: readonly string[]): Promise<void> {
  const remove = (name: string): Promise<void> => io.retry(() => disk.remove(name));
  await Promise.all(names.map((name) => io.vital(`remove ${disk.path}/${name}`, remove(name))));
}

export function listFiles(io: Io, disk: Disk): Promise<string[]> {
  const work = io.retry(() => disk.list());
  return io.vital(`list ${disk.path}`, work);
}
