import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Attacher } from './client.js';

/** A volume's block device. */
export interface Attachment {
  readonly device: string;
  /** Resolves when the device is gone, for whatever reason. */
  readonly ended: Promise<void>;
  /** `in-use` while the device is mounted or open. */
  detach(): Promise<void>;
}

/** One way to get a block device from the kernel. */
export type Backend = (volume: string) => Promise<Attachment>;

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

  attach(volume: string): Promise<string> {
    return this.inTurn(volume, async () => {
      const existing = this.attached.get(volume);
      if (existing) return existing.device;
      if (this.closing) {
        throw new AshlarError(
          'unavailable',
          `cannot attach volume ${volume}: the attacher is stopping, and waits for these volumes to be detached: ` +
            this.volumes.join(', '),
        );
      }
      const attachment = await this.backend(volume);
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
