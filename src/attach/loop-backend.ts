import { mkdirSync, mkdtempSync, readdirSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { type Attachment, modeOf, type Offer, type Wish } from './attachments.js';
import { tune } from './block-device.js';
import { mountFuse, unmount } from './fuse-channel.js';
import { holdDevice, holdNewDevice } from './holder-process.js';
import { ensureDeviceNode } from './libc.js';
import { loopAttachment, ServedFile } from './loop-attachment.js';
import { Scratch } from './scratch.js';
import { Tenure, type TenureEvents } from './tenure.js';

const MOUNT_PREFIX = 'fuse-';
const EARLY_LINK_MS = 3000;

/** All that a predecessor's device needs but its descriptors. */
export interface Berth {
  fill(descriptors: number[]): Attachment;
  abandon(): void;
}

/**
 * Attaches through a loop device on a FUSE file. The file system is unmounted as soon as the device has the file open,
 * so it lives exactly as long as the device, and nobody has to clean up after either.
 */
export class LoopBackend {
  constructor(
    private readonly dir: string,
    private readonly gatewaySocket: string,
    private readonly log: Log,
    private readonly eventsOf: (volume: string) => TenureEvents,
  ) {
    try {
      mkdirSync(dir, { recursive: true, mode: 0o700 });
    } catch (error) {
      throw new AshlarError('invalid', `cannot use ${dir} for the attacher's mounts: ${messageOf(error)}`);
    }
  }

  removeStaleMounts(): void {
    for (const name of readdirSync(this.dir)) if (name.startsWith(MOUNT_PREFIX)) this.removeMount(join(this.dir, name));
  }

  async attach(volume: string, wish: Wish): Promise<Attachment> {
    const { tenure, link } = await Tenure.begin(this.gatewaySocket, volume);
    const mode = modeOf(wish, link.readOnly);
    let mountPoint: string | undefined;
    let served: ServedFile | undefined;
    try {
      mountPoint = mkdtempSync(join(this.dir, MOUNT_PREFIX));
      served = new ServedFile(tenure, this.eventsOf(volume), {
        fd: mountFuse(mountPoint),
        size: link.size,
        link,
        scratchOver: mode === 'scratch' ? (link) => new Scratch(link) : undefined,
      });
      // The name is only for `losetup` to show.
      const file = join(mountPoint, `ashlar:${encodeURIComponent(volume)}`.slice(0, 255));
      const holder = holdNewDevice(file, mode === 'writable' || mode === 'scratch');
      const { device, error } = await holder.started();
      if (!device) throw new Error(error);
      // That spares each commit of a journal its flushes, which would have nothing to do.
      tune(device, { write_cache: 'write through' });
      return loopAttachment(served, holder, device, mode);
    } catch (cause) {
      served?.file.channel.close();
      await served?.ended;
      link.destroy();
      const needs = 'it takes a privileged process and the kernel modules fuse and loop';
      throw new AshlarError('unavailable', `cannot attach volume ${volume}: ${messageOf(cause)}; ${needs}`, { cause });
    } finally {
      if (mountPoint) this.removeMount(mountPoint);
    }
  }

  /** Does whatever may fail or take time while the predecessor still serves the device. */
  async prepareFor({ volume, device, mode, size, tenure: id }: Offer): Promise<Berth> {
    const holder = holdDevice(ensureDeviceNode(device));
    const { error } = await holder.started();
    if (error) throw new Error(`cannot open ${device}: ${error}`);
    const tenure = new Tenure(this.gatewaySocket, volume, id);
    const link = await tenure.open(AbortSignal.timeout(EARLY_LINK_MS)).catch(() => undefined);
    return {
      fill: ([fd = -1, memory]) => {
        const served = new ServedFile(tenure, this.eventsOf(volume), {
          fd,
          size,
          link,
          scratchOver: mode === 'scratch' ? (link) => new Scratch(link, memory) : undefined,
        });
        return loopAttachment(served, holder, device, mode);
      },
      abandon() {
        holder.dismiss();
        link?.destroy();
      },
    };
  }

  private removeMount(path: string): void {
    unmount(path);
    try {
      rmdirSync(path);
    } catch (error) {
      this.log.warn({ path, reason: messageOf(error) }, 'cannot remove a mount point');
    }
  }
}
