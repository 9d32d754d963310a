import { z } from 'zod';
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
  /** Present if the device cannot do without this process. */
  readonly passage?: Passage;
}

/** What a successor must know of a device that it is about to be given. */
export const offerSchema = z.object({
  volume: z.string(),
  device: z.string().regex(/^\/dev\/loop\d+$/),
  mode: z.enum(MODES),
  tenure: z.string(),
  size: z.number(),
});
export type Offer = z.infer<typeof offerSchema>;

/** The way to move a device to another process. */
export interface Passage {
  offer(): Offer;
  /** Resolves once the requests that are in flight now have been answered. */
  caughtUp(): Promise<unknown>;
  /** Leaves new requests in the kernel, and resolves when none is in flight. */
  pause(): Promise<unknown>;
  resume(): void;
  /** Undefined if the device has gone. */
  descriptors(): number[] | undefined;
  /** Lets go of the device, which lives on if another process has the descriptors. */
  leave(): void;
}

export function inUse(volume: string, device: string, obstacle: 'mounted' | 'open'): AshlarError {
  const why = obstacle === 'mounted' ? 'is mounted; unmount it' : 'is open; stop the program that uses it';
  return new AshlarError('in-use', `cannot detach volume ${volume}: ${device} ${why} first`);
}

/** One way to get a block device from the kernel. */
export type Backend = (volume: string, wish: Wish) => Promise<Attachment>;

const beingReplaced = (): AshlarError => new AshlarError('unavailable', 'the attacher is being replaced; try again');

/** The volumes attached on this node. Changes to one volume run in turn; those to different ones do not wait. */
export class Attachments implements Attacher {
  /** Set when the process has been asked to stop. */
  closing = false;
  private suspended = false;
  private readonly attached = new Map<string, Attachment>();
  private readonly lastChange = new Map<string, Promise<unknown>>();

  constructor(
    private readonly backend: Backend,
    private readonly log: Log,
    private readonly onChange: () => void,
  ) {}

  get volumes(): string[] {
    return [...this.attached.keys()];
  }

  get passages(): Passage[] {
    return [...this.attached.values()].flatMap(({ passage }) => passage ?? []);
  }

  get changing(): boolean {
    return this.lastChange.size > 0;
  }

  /** Refuses every call until `resume`. Resolves when those that had begun are over. */
  async suspend(): Promise<void> {
    this.suspended = true;
    await Promise.allSettled(this.lastChange.values());
  }

  resume(): void {
    this.suspended = false;
  }

  /** Takes charge of a device that exists. */
  add(volume: string, attachment: Attachment, event: string): void {
    const { device } = attachment;
    this.attached.set(volume, attachment);
    this.log.info({ volume, device }, event);
    void attachment.ended.then(() => {
      if (this.attached.get(volume) === attachment) this.attached.delete(volume);
      this.log.info({ volume, device }, 'no longer serving the device');
      this.onChange();
    });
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
      this.add(volume, attachment, 'attached');
      return attachment.device;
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
    if (this.suspended) return Promise.reject(beingReplaced());
    return Promise.resolve([...this.attached].map(([volume, { device }]) => ({ volume, device })));
  }

  private async inTurn<T>(volume: string, change: () => Promise<T>): Promise<T> {
    if (this.suspended) throw beingReplaced();
    const result = (this.lastChange.get(volume) ?? Promise.resolve()).then(change, change);
    this.lastChange.set(volume, result);
    try {
      return await result;
    } finally {
      if (this.lastChange.get(volume) === result) this.lastChange.delete(volume);
      this.onChange();
    }
  }
}
