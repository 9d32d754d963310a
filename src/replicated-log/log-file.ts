import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { mark } from '../base/marks.js';
import type { Random } from '../base/random.js';
import type { History, LogRecord } from '../protocol/lcr/history.js';
import type { Disk, DiskFile } from '../store/disk.js';
import { decodeFrames, encodeFrame, FORMAT_VERSION } from './frames.js';

const NAME = 'manager.log';
const NEXT = 'manager.log.next';
const DAMAGED = 'manager.log.damaged-';

export interface Identity {
  self: number;
  count: number;
}

export interface Stored {
  history: History;
  snapshot: string;
  records: LogRecord[];
}

/** A manager's one file: a checkpoint, then one frame of records for each sync. One call at a time. */
export class LogFile {
  checkpointBytes = 0;
  private file: DiskFile | undefined;
  private salt = 0;
  private frames = 0;
  private end = 0;

  constructor(
    private readonly disk: Disk,
    private readonly identity: Identity,
    private readonly random: Random,
  ) {}

  get appendedBytes(): number {
    return this.end - this.checkpointBytes;
  }

  /** Gives nothing if the manager is blank: new, or unable to trust what it has. */
  async load(log: Log): Promise<Stored | undefined> {
    const { disk, identity } = this;
    const names = await disk.list();
    if (!names.includes(NAME)) return undefined;
    const file = await disk.open(NAME);
    let bytes: Buffer;
    try {
      bytes = Buffer.allocUnsafe(await file.size());
      await file.read(bytes, 0);
    } finally {
      await file.close();
    }

    const decoded = decodeFrames(bytes);
    if (decoded.state === 'unknown-version') {
      const formats = `has format ${decoded.version}, and this release reads format ${FORMAT_VERSION}`;
      throw new AshlarError('invalid', `${disk.path}/${NAME} ${formats}: run the release that wrote it`);
    }
    if (decoded.state === 'damaged') return this.setAside(decoded.at, names, log);
    if (decoded.state === 'torn') mark('lcr.torn-tail');

    const [checkpoint, ...batches] = decoded.payloads as [string, ...string[]];
    const split = checkpoint.indexOf('\n');
    const { self, count, history } = JSON.parse(checkpoint.slice(0, split)) as Identity & { history: History };
    if (self !== identity.self || count !== identity.count) {
      throw new AshlarError(
        'invalid',
        `${disk.path} belongs to manager ${self} of ${count}, not manager ${identity.self} of ${identity.count}: ` +
          'check --id, --peers and --data-dir',
      );
    }
    const records = batches.flatMap((batch) => JSON.parse(batch) as LogRecord[]);
    return { history, snapshot: checkpoint.slice(split + 1), records };
  }

  /** Replaces the file, atomically, by one that starts from the state at the moment of the call. */
  async checkpoint(history: History, snapshot: string): Promise<void> {
    this.salt = Math.floor(this.random() * 2 ** 32);
    const frame = encodeFrame(0, this.salt, `${JSON.stringify({ ...this.identity, history })}\n${snapshot}`);
    await this.close();
    const file = (this.file = await this.disk.open(NEXT));
    await file.truncate(0);
    await file.write([frame], 0);
    await file.sync();
    await this.disk.rename(NEXT, NAME);
    await this.disk.syncNames();
    this.frames = 1;
    this.end = this.checkpointBytes = frame.length;
  }

  async append(records: LogRecord[]): Promise<void> {
    const frame = encodeFrame(this.frames++, this.salt, JSON.stringify(records));
    await this.file!.write([frame], this.end);
    await this.file!.sync();
    this.end += frame.length;
  }

  /** Notes that the last frame was synced, so that later damage to it is not taken for a tear. Needs no sync. */
  vouch(): Promise<void> {
    return this.file!.write([encodeFrame(this.frames, this.salt, '')], this.end);
  }

  async close(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.close();
  }

  private async setAside(at: number, names: string[], log: Log): Promise<undefined> {
    const path = `${this.disk.path}/${NAME}`;
    if (this.identity.count === 1) {
      const advice = 'restore it from a backup, or export the volumes from the chunk servers';
      throw new AshlarError('data-loss', `${path} is damaged at byte ${at} and no other manager has a copy: ${advice}`);
    }
    mark('lcr.damaged-log');
    let number = 1;
    while (names.includes(DAMAGED + number)) number++;
    await this.disk.rename(NAME, DAMAGED + number);
    await this.disk.syncNames();
    log.error({ path, at, keptAs: DAMAGED + number }, 'the log is damaged; this manager will copy the others');
    return undefined;
  }
}
