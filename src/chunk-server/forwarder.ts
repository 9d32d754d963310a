import { share } from '../base/buffers.js';
import type { Clock } from '../base/clock.js';
import { MiB, volumeOf } from '../base/geometry.js';
import type { Directory } from '../net/directory.js';
import type { ServerId } from '../protocol/layout/layout.js';
import type { Prewrite } from '../protocol/mirror/messages.js';
import { FairQueue } from '../protocol/ring/fair-queue.js';
import type { Message } from '../protocol/wire.js';

/** A link is given no more than this at a time, so that the order is still ours to choose. */
const LINK_BYTES = MiB;
/** Past this, writes for a successor are dropped, and their hosts send them directly. */
const QUEUED_BYTES = 48 * MiB;
const RETRY_MS = 2;

/** Passes writes on round the ring. It shares their data with the store, until the link gives it back. */
export class Forwarder {
  private readonly queues = new Map<ServerId, FairQueue<Prewrite>>();

  constructor(
    private readonly peers: Directory<Message>,
    private readonly clock: Clock,
  ) {}

  readonly forward = (to: ServerId, write: Prewrite): void => {
    if (write.data) share(write.data);
    const waiting = this.queues.get(to);
    const queue = waiting ?? new FairQueue<Prewrite>();
    if (queue.bytes < QUEUED_BYTES) queue.push(`${volumeOf(write.chunk)} ${write.generation}`, write);
    if (!waiting) this.pump(to, queue);
  };

  private pump(to: ServerId, queue: FairQueue<Prewrite>): void {
    while (this.peers.queuedBytes(to) < LINK_BYTES) {
      const write = queue.shift();
      if (!write) return void this.queues.delete(to);
      this.peers.send(to, write);
    }
    this.queues.set(to, queue);
    this.clock.after(RETRY_MS, () => this.pump(to, queue));
  }
}
