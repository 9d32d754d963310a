import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { type Attachment, modeOf, type Wish } from './attachments.js';
import { sizeOf } from './block-device.js';
import { unmount } from './fuse-channel.js';
import { FuseFile } from './fuse-file.js';
import type { Report } from './holder.js';
import { ResumingLink } from './resuming-link.js';
import { Scratch } from './scratch.js';
import { Tenure } from './tenure.js';

const MOUNT_PREFIX = 'fuse-';
const AUTOCLEAR_MS = 2000;

/** A running holder.js. */
interface Holder {
  created(): Promise<Report>;
  ask(action: 'resize' | 'remove'): Promise<Report>;
  /** Leaves the device to clear itself when its last user has gone. */
  dismiss(): void;
}

function startHolder(action: string, file: string): Holder {
  const child = spawn(process.execPath, [join(import.meta.dirname, 'holder.js'), action, file], {
    stdio: ['pipe', 'pipe', 'inherit'],
    // Out of reach of a terminal's signals.
    detached: true,
  });
  let failure = 'the process that holds the device has died';
  child.on('error', (error) => (failure = error.message));
  child.stdin.on('error', () => {});
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function next(): Promise<Report> {
    const line = await lines.next();
    return line.done ? { error: failure } : (JSON.parse(line.value) as Report);
  }
  return {
    created: next,
    ask(action) {
      child.stdin.write(`${action}\n`);
      return next();
    },
    dismiss: () => child.stdin.end(),
  };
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
    private readonly onReconnect: () => void,
  ) {}

  removeStaleMounts(): void {
    try {
      mkdirSync(this.dir, { recursive: true, mode: 0o700 });
      for (const name of readdirSync(this.dir))
        if (name.startsWith(MOUNT_PREFIX)) this.removeMount(join(this.dir, name));
    } catch (error) {
      throw new AshlarError('invalid', `cannot use ${this.dir} for the attacher's mounts: ${messageOf(error)}`);
    }
  }

  async attach(volume: string, wish: Wish): Promise<Attachment> {
    let file: FuseFile | undefined;
    const { tenure, link: first } = await Tenure.begin(this.gatewaySocket, volume);
    const link = new ResumingLink(tenure, first, {
      waiting: (reason) => this.log.warn({ volume, reason }, 'I/O waits for the gateway'),
      resumed: () => {
        this.log.info({ volume }, 'I/O goes on');
        this.onReconnect();
      },
      lost: (reason) => {
        this.log.error({ volume, reason }, 'the volume is lost to this node: its device fails all I/O from now on');
        file?.close();
      },
    });
    let scratch: Scratch | undefined;
    let mountPoint: string | undefined;
    let onEnd!: () => void;
    const ended = new Promise<void>((resolve) => (onEnd = resolve))
      .then(() => link.close())
      .then(() => scratch?.close());
    try {
      mountPoint = mkdtempSync(join(this.dir, MOUNT_PREFIX));
      if (wish === 'scratch') scratch = new Scratch(link);
      file = new FuseFile(mountPoint, scratch ?? link, first.size, onEnd);
      const mode = modeOf(wish, first.readOnly);
      // The name is only for `losetup` to show.
      const holder = startHolder(
        mode === 'writable' || scratch ? 'create' : 'create-read-only',
        join(mountPoint, `ashlar:${encodeURIComponent(volume)}`.slice(0, 255)),
      );
      void ended.then(() => holder.dismiss());
      const { device, error } = await holder.created();
      if (!device) throw new Error(error);
      return {
        device,
        mode,
        ended,
        async grow() {
          const size = await tenure.size();
          if (sizeOf(device) >= size) return sizeOf(device);
          file?.grow(size);
          const { error = 'the kernel kept the old size' } = await holder.ask('resize');
          if (sizeOf(device) === size) return size;
          throw new AshlarError('unavailable', `cannot grow ${device} of volume ${volume}: ${error}`);
        },
        async detach() {
          const { obstacle, error } = await holder.ask('remove');
          // Without its holder a device clears itself, unless something has it open.
          const kept = error && (await Promise.race([ended, setTimeout(AUTOCLEAR_MS, true)]));
          if (!obstacle && !kept) return file?.close();
          const why = obstacle === 'mounted' ? 'is mounted; unmount it' : 'is open; stop the program that uses it';
          throw new AshlarError('in-use', `cannot detach volume ${volume}: ${device} ${why} first`);
        },
      };
    } catch (cause) {
      file?.close();
      await link.close();
      const needs = 'it takes a privileged process and the kernel modules fuse and loop';
      throw new AshlarError('unavailable', `cannot attach volume ${volume}: ${messageOf(cause)}; ${needs}`, { cause });
    } finally {
      if (mountPoint) this.removeMount(mountPoint);
    }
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
