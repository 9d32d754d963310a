import { setTimeout } from 'node:timers/promises';
import { AshlarError } from '../base/errors.js';
import type { Link } from '../nbd/link.js';
import { type Attachment, inUse, type Mode, type Passage } from './attachments.js';
import { sizeOf } from './block-device.js';
import { FuseFile } from './fuse-file.js';
import type { Holder } from './holder-process.js';
import { ResumingLink } from './resuming-link.js';
import type { Scratch } from './scratch.js';
import type { Tenure, TenureEvents } from './tenure.js';

const AUTOCLEAR_MS = 2000;

/** A volume as a FUSE file, which is served from the start. It owns what it is given. */
export class ServedFile {
  readonly file: FuseFile;
  readonly link: ResumingLink;
  readonly scratch: Scratch | undefined;
  readonly ended: Promise<void>;

  constructor(
    readonly tenure: Tenure,
    events: TenureEvents,
    parts: { fd: number; size: number; link: Link | undefined; scratchOver?: (link: ResumingLink) => Scratch },
  ) {
    this.link = new ResumingLink(tenure, parts.link, {
      ...events,
      lost: (reason) => {
        events.lost(reason);
        this.file.channel.close();
      },
    });
    this.scratch = parts.scratchOver?.(this.link);
    let onEnd!: () => void;
    this.ended = new Promise<void>((resolve) => (onEnd = resolve)).then(async () => {
      await this.link.close();
      this.scratch?.close();
    });
    this.file = new FuseFile(parts.fd, this.scratch ?? this.link, parts.size, onEnd);
  }
}

/** The loop device that `holder` keeps on a served file. */
export function loopAttachment(served: ServedFile, holder: Holder, device: string, mode: Mode): Attachment {
  const { tenure, file, ended } = served;
  const { volume } = tenure;
  void ended.then(() => holder.dismiss());
  return {
    device,
    mode,
    ended,
    passage: passageOf(served, device, mode),
    async grow() {
      const size = await tenure.size();
      if (sizeOf(device) >= size) return sizeOf(device);
      file.grow(size);
      const { error = 'the kernel kept the old size' } = await holder.ask('resize');
      if (sizeOf(device) === size) return size;
      throw new AshlarError('unavailable', `cannot grow ${device} of volume ${volume}: ${error}`);
    },
    async detach() {
      const { obstacle, error } = await holder.ask('remove');
      // Without its holder a device clears itself, unless something has it open.
      const kept = error && (await Promise.race([ended, setTimeout(AUTOCLEAR_MS, true)]));
      if (obstacle || kept) throw inUse(volume, device, obstacle ?? 'open');
      file.channel.close();
    },
  };
}

function passageOf({ tenure, file, link, scratch, ended }: ServedFile, device: string, mode: Mode): Passage {
  const { channel } = file;
  const caughtUp = (): Promise<boolean | void> => Promise.race([link.answered(), ended]);
  return {
    offer: () => ({ volume: tenure.volume, tenure: tenure.id, size: file.size, device, mode }),
    caughtUp,
    async pause() {
      channel.pause(true);
      // The answer to one part of a long discard starts the next.
      while (channel.paused && (await caughtUp()));
    },
    resume: () => channel.pause(false),
    descriptors: () => (channel.closed ? undefined : scratch ? [channel.fd, scratch.fd] : [channel.fd]),
    leave: () => channel.close(),
  };
}
