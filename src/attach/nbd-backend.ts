import { closeSync, existsSync } from 'node:fs';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { type Attachment, modeOf, type Wish } from './attachments.js';
import { attributePath, FIRST_NUMBER, numberOf, tune } from './block-device.js';
import { ensureDeviceNode } from './libc.js';
import type { AttacherOptions } from './main.js';
import { NbdAttachment, nbdPath, socketOf } from './nbd-attachment.js';
import { type Address, NbdDriver } from './nbd-driver.js';
import { formatLabel, labelledDevices } from './nbd-label.js';
import { Tenure, type TenureEvents } from './tenure.js';

/** What a dead connection left unanswered goes again only when its timer fires, which by default takes 30 s. */
const RESEND_MS = 1000;
const MAX_COLLISIONS = 16;

/** Attaches through the kernel's NBD driver. */
export class NbdBackend {
  private readonly attached = new Set<NbdAttachment>();
  private readonly connecting = new Set<number>();

  /** Undefined if the node has no usable driver. With `--driver loop` it is only for the devices that exist. */
  static async open(
    options: AttacherOptions,
    log: Log,
    eventsOf: (volume: string) => TenureEvents,
  ): Promise<NbdBackend | undefined> {
    let reason = 'this kernel has no module nbd';
    try {
      const driver = await NbdDriver.open(options.hostProc, options.driver !== 'loop');
      if (driver) return new NbdBackend(driver, options, log, eventsOf);
    } catch (error) {
      reason = `${messageOf(error)}; in a container it needs privilege and --host-proc`;
    }
    if (options.driver === 'nbd') {
      throw new AshlarError('invalid', `cannot use the kernel's NBD driver: ${reason}; choose the driver auto or loop`);
    }
    if (options.driver === 'auto') log.info({ reason }, "using FUSE and loop devices, not the kernel's NBD driver");
    return undefined;
  }

  private constructor(
    private readonly driver: NbdDriver,
    private readonly options: AttacherOptions,
    private readonly log: Log,
    private readonly eventsOf: (volume: string) => TenureEvents,
  ) {}

  async attach(volume: string, wish: Wish): Promise<Attachment> {
    const { tenure, link } = await Tenure.begin(this.options.gatewaySocket, volume);
    const mode = modeOf(wish, link.readOnly);
    const fd = socketOf(link);
    let address: Address;
    try {
      const backend = formatLabel(this.options.socket, { volume, mode, tenure: tenure.id });
      address = await this.connect(backend, fd, link.size, mode !== 'writable');
    } catch (cause) {
      closeSync(fd);
      const message = `cannot attach volume ${volume} as an NBD device: ${messageOf(cause)}; see the kernel's log`;
      throw new AshlarError('unavailable', message, { cause });
    }
    return this.keep(new NbdAttachment(this.driver, address, tenure, mode, this.eventsOf(volume), fd));
  }

  /** The devices of earlier attachers, by volume. Where a volume has two, the first has lost it. */
  adopt(): [string, Attachment][] {
    return labelledDevices(this.options.socket).map(({ device, text, volume, mode, tenure: id }) => {
      const tenure = new Tenure(this.options.gatewaySocket, volume, id);
      const address = { index: numberOf(device), backend: text };
      return [volume, this.keep(new NbdAttachment(this.driver, address, tenure, mode, this.eventsOf(volume)))];
    });
  }

  /** Leaves every device to a successor. */
  leave(): void {
    for (const attachment of this.attached) attachment.leave();
  }

  private keep(attachment: NbdAttachment): Attachment {
    const { device } = attachment;
    this.attached.add(attachment);
    void attachment.ended.then(() => this.attached.delete(attachment));
    if (!tune(device, { io_timeout: RESEND_MS, max_sectors_kb: 1024, scheduler: 'none' })) {
      this.log.warn({ device }, 'cannot write to /sys: a restart of the gateway may pause I/O for 30 s');
    }
    try {
      ensureDeviceNode(device);
    } catch (error) {
      this.log.warn({ device, reason: messageOf(error) }, 'the device has no node');
    }
    return attachment;
  }

  /** Never takes a device that exists, for the reason given at `createLoop`. */
  private async connect(backend: string, fd: number, size: number, readOnly: boolean): Promise<Address> {
    for (let index = FIRST_NUMBER, collisions = 0; ; index++) {
      if (this.connecting.has(index) || existsSync(attributePath(nbdPath(index), ''))) continue;
      this.connecting.add(index);
      try {
        await this.driver.connect({ index, backend }, fd, size, readOnly);
        return { index, backend };
      } catch (error) {
        // Another process has just taken the number, or its last device is still being removed.
        const taken = ['EBUSY', 'EEXIST', 'EINVAL'].includes(errnoOf(error) ?? '');
        if (!taken || ++collisions > MAX_COLLISIONS) throw error;
      } finally {
        this.connecting.delete(index);
      }
    }
  }
}
