import { execFile } from 'node:child_process';
import { closeSync, constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import koffi from 'koffi';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';
import type { Link } from '../nbd/link.js';
import { type Attachment, inUse, type Mode } from './attachments.js';
import { attributeOf, OPENER_PATIENCE_MS, sizeOf } from './block-device.js';
import { check, inNextTurn, libc } from './libc.js';
import type { Address, NbdDriver } from './nbd-driver.js';
import type { Tenure, TenureEvents } from './tenure.js';

const F_DUPFD_CLOEXEC = 1030;
const FIRST_OFFER_MS = 50;
const LAST_OFFER_MS = 2000;

export const nbdPath = (index: number): string => `/dev/nbd${index}`;

/** Takes the socket out of Node's hands, which would read the replies that are meant for the kernel. */
export function socketOf(link: Link): number {
  try {
    return check(libc.fcntl(link.fd, F_DUPFD_CLOEXEC, 0), "keeping the gateway's socket");
  } finally {
    link.destroy();
  }
}

/** In a process of its own, since the first open and the last close of a device wait for its I/O. */
const openAndClose = (device: string): Promise<unknown> =>
  new Promise((resolve) => execFile('/bin/sh', ['-c', ': <"$1"', 'ashlar-detach', device], resolve));

const isClaimed = (device: string): Promise<boolean> =>
  open(device, constants.O_RDONLY | constants.O_EXCL).then(
    (file) => file.close().then(() => false),
    (error) => errnoOf(error) === 'EBUSY',
  );

/** A device of the kernel's NBD driver. The kernel talks to the gateway itself; this only keeps it connected. */
export class NbdAttachment implements Attachment {
  readonly device: string;
  readonly ended: Promise<void>;
  /** Whether the kernel has been offered a socket that is still open. */
  private connected = false;
  private readonly over = new AbortController();

  /** `fd` is the socket that the device has, unless it is an earlier attacher's. */
  constructor(
    private readonly driver: NbdDriver,
    private readonly address: Address,
    private readonly tenure: Tenure,
    readonly mode: Mode,
    events: TenureEvents,
    fd?: number,
  ) {
    this.device = nbdPath(address.index);
    this.ended = this.keepConnected(events, fd);
  }

  async grow(): Promise<number> {
    const size = await this.tenure.size();
    if (sizeOf(this.device) >= size) return sizeOf(this.device);
    // Newer kernels wait for the requests in flight before they resize, and take no new socket meanwhile.
    for (const deadline = performance.now() + LAST_OFFER_MS; !this.connected; await setTimeout(FIRST_OFFER_MS)) {
      if (performance.now() > deadline) this.failure('grow')('it is not connected to the gateway');
    }
    await this.driver.resize(this.address, size).catch(this.failure('grow'));
    return sizeOf(this.device);
  }

  /** Only the kernel knows whether anyone has the device open, so it is asked to disconnect it on the last close. */
  async detach(): Promise<void> {
    const { device, driver, address } = this;
    const removeOnClose = (remove: boolean): Promise<unknown> =>
      driver.removeOnClose(address, remove).catch((error) => this.exists() && this.failure('detach')(error));
    await removeOnClose(true);
    let mounted = false;
    for (let deadline: number | undefined; this.exists(); await setTimeout(50)) {
      await openAndClose(device);
      deadline ??= performance.now() + OPENER_PATIENCE_MS;
      if (!this.exists() || (mounted = await isClaimed(device)) || performance.now() > deadline) break;
    }
    if (this.exists()) await removeOnClose(false);
    if (this.exists()) throw inUse(this.tenure.volume, device, mounted ? 'mounted' : 'open');
    this.leave();
  }

  /** Stops looking after the device, and leaves it as it is. */
  leave(): void {
    this.over.abort();
  }

  private exists(): boolean {
    return attributeOf(this.device, 'backend') === this.address.backend;
  }

  private failure(verb: string): (error: unknown) => never {
    return (error) => {
      const what = `cannot ${verb} ${this.device} of volume ${this.tenure.volume}`;
      throw new AshlarError('unavailable', `${what}: ${messageOf(error)}; see the kernel's log`);
    };
  }

  private async keepConnected(events: TenureEvents, given: number | undefined): Promise<void> {
    const { signal } = this.over;
    // A detach that an earlier attacher did not finish was never reported as done.
    if (given === undefined) await this.driver.removeOnClose(this.address, false).catch(() => {});
    let fd = given ?? (await this.tenure.open().then(socketOf, () => undefined));
    for (;;) {
      if (fd !== undefined) await this.offerUntilHangUp(fd).finally(closeSync.bind(null, fd));
      if (signal.aborted || !this.exists()) return;
      const link = await this.tenure.reopen(events, signal);
      if (!link) break;
      fd = socketOf(link);
      events.resumed();
    }
    if (!signal.aborted && this.exists()) await this.driver.disconnect(this.address).catch(() => {});
  }

  /**
   * The socket is either the device's or a spare, and hangs up with the gateway in both cases. It is offered again and
   * again, because the kernel may find its own dead later than this process does, or when the spare is fine.
   */
  private async offerUntilHangUp(fd: number): Promise<void> {
    const hungUp = new AbortController();
    const hangUp = (): void => hungUp.abort();
    const poll = koffi.node.poll(fd, { readable: false, disconnect: true }, () => {
      poll.stop();
      inNextTurn(hangUp)();
    });
    this.over.signal.addEventListener('abort', hangUp);
    const { signal } = hungUp;
    for (let ms = FIRST_OFFER_MS; !signal.aborted && !this.over.signal.aborted; ms = Math.min(2 * ms, LAST_OFFER_MS)) {
      await this.driver.offer(this.address, fd).catch((error) => {
        // Someone has disconnected the device.
        if (errnoOf(error) === 'EINVAL') this.leave();
      });
      this.connected = !signal.aborted;
      await setTimeout(ms, undefined, { signal }).catch(() => {});
    }
    this.connected = false;
    this.over.signal.removeEventListener('abort', hangUp);
    poll.close();
  }
}
