import { MiB } from '../base/geometry.js';

/** How long after its last request a volume counts as in use. */
const IN_USE_MS = 1000;

/**
 * What a connection may have under way while another volume is in use. Every queue from here to the disks is first come,
 * first served, so whatever more it had would add little to its own rate, and all its time to the others' requests.
 */
export const CONTESTED = { pieces: 32, writeBytes: 4 * MiB, readBytes: 8 * MiB };

export interface Rivalry {
  requested(): void;
  /** Whether another volume is in use. */
  isContested(): boolean;
}

/** Knows which of a server's volumes were used last. */
export class Rivals {
  private latest: string | undefined;
  private latestAt = -Infinity;
  /** The last request of any volume but `latest`. */
  private otherAt = -Infinity;

  of(volume: string): Rivalry {
    return {
      requested: () => {
        if (volume !== this.latest) this.otherAt = this.latestAt;
        this.latest = volume;
        this.latestAt = performance.now();
      },
      isContested: () => performance.now() - (volume === this.latest ? this.otherAt : this.latestAt) < IN_USE_MS,
    };
  }
}
