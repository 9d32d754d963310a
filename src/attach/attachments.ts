import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Attacher, AttachOptions } from './client.js';

/** `exported-read-only` is the gateway's choice. A `scratch` device takes writes, which never reach the volume. */
export const MODES = ['writable', 'read-only', 'exported-read-only', 'scratch'] as const;
export type Mode = (typeof MODES)[number];
export type Wish = Exclude<Mode, 'exported-read-only'>;

export const modeOf = (wish: Wish, exportedReadOnly: boolean): Mode =>
  exportedReadOnly && wish !== 'scratch' ? 'exported-read-only' : wish;

const SUITABLE: Record<Wish, Mode[]> = {
  writable: ['writable', 'exported-read-only'],
  'read-only': ['read-only', 'exported-read-only', 'scratch'],
  scratch: ['scratch'],
};

/** A volume's block device. */
export interface Attachment {
  readonly device: string;
  readonly mode: Mode;
  /** Resolves when the device is gone, for whatever reason. */
  readonly ended: Promise<void>;
  grow(): Promise<number>;
  /** `in-use` while the device is mounted or open. */
  detach(): Promise<void>;
}

/** One way to get a block device from the kernel. */
export type Backend = (volume: string, wish: Wish) => Promise<Attachment>;

/** The volumes attached on this node. Changes to one volume run in turn; those to different ones do not wait. */
export class Attachments implements Attacher {
  /** Set when the process has been asked to stop. */
  closing = false;
  private readonly attached = new Map<string, Attachment>();
  private readonly lastChange = new Map<string, Promise<unknown>>();

  constructor(
    private readonly backend: Backend,
    private readonly log: Log,
    private readonly onIdle: () => void,
  ) {}

  get volumes(): string[] {
    return [...this.attached.keys()];
  }

  attach(volume: string, { readOnly, scratch }: AttachOptions = {}): Promise<string> {
    const wish = scratch ? 'scratch' : readOnly ? 'read-only' : 'writable';
    return this.inTurn(volume, async () => {
      const existing = this.attached.get(volume);
      if (existing && !SUITABLE[wish].includes(existing.mode)) {
        throw new AshlarError('exists', `volume ${volume} is attached as ${existing.mode}; detach it first`);
      }
      if (existing) return existing.device;
      if (this.closing) {
        throw new AshlarError(
          'unavailable',
          `cannot attach volume ${volume}: the attacher is stopping, and waits for these volumes to be detached: ` +
            this.volumes.join(', '),
        );
      }
      const attachment = await this.backend(volume, wish);
      const { device } = attachment;
      this.attached.set(volume, attachment);
      this.log.info({ volume, device }, 'attached');
      void attachment.ended.then(() => {
        this.attached.delete(volume);
        this.log.info({ volume, device }, 'detached');
        this.reportIfIdle();
      });
      return device;
    });
  }

  grow(volume: string): Promise<number> {
    return this.inTurn(volume, async () => {
      const attachment = this.attached.get(volume);
      if (!attachment) throw new AshlarError('not-found', `volume ${volume} has no device on this node`);
      const bytes = await attachment.grow();
      this.log.info({ volume, bytes }, "the device has the volume's size");
      return bytes;
    });
  }

  detach(volume: string): Promise<void> {
    return this.inTurn(volume, async () => {
      const attachment = this.attached.get(volume);
      await attachment?.detach();
      await attachment?.ended;
    });
  }

  list(): Promise<{ volume: string; device: string }[]> {
    return Promise.resolve([...this.attached].map(([volume, { device }]) => ({ volume, device })));
  }

  reportIfIdle(): void {
    if (this.attached.size === 0 && this.lastChange.size === 0) this.onIdle();
  }

  private async inTurn<T>(volume: string, change: () => Promise<T>): Promise<T> {
    const result = (this.lastChange.get(volume) ?? Promise.resolve()).then(change, change);
    this.lastChange.set(volume, result);
    try {
      return await result;
    } finally {
      if (this.lastChange.get(volume) === result) this.lastChange.delete(volume);
      this.reportIfIdle();
    }
  }
}
