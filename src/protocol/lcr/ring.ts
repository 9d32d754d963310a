import { assert } from '../../base/errors.js';
import { KiB } from '../../base/geometry.js';
import { type Broadcast, type Command, serialOf, type Tail } from './history.js';
import type { Ack, RingItem } from './messages.js';

/** A packet closes at this weight; only a single command may exceed it. */
const PACKET_WEIGHT = 256 * KiB;
/** A member starts no broadcast while this much of its own is undelivered, which bounds every queue in the ring. */
const WINDOW_WEIGHT = 1024 * KiB;

export const weightOf = (command: Command): number => 128 + (command?.length ?? 0);

export interface RingEffects {
  /** Adds a broadcast to the tail, and starts writing it. */
  log(broadcast: Broadcast): void;
  /** Calls back once everything logged so far is durable, unless the view has ended. */
  whenDurable(action: () => void): void;
  forward(items: RingItem[]): void;
  /** Applies the first command of the tail. */
  deliver(own: boolean): void;
}

/**
 * LCR within one view (Levy, figure 4.13). A broadcast goes round once and is logged by each member before it is passed
 * on. The last member then sends an acknowledgement round. Items leave a member in the order it took them, so whoever
 * learns that a broadcast is stable already holds all that precede it.
 */
export class Ring {
  private readonly clock: number[];
  /** For each origin, how many of its broadcasts every member has logged. */
  private readonly stable: number[];
  private readonly toSend: Command[] = [];
  private readonly toForward: RingItem[] = [];
  /** The origins that have had a turn since this member's last. */
  private readonly served = new Set<number>();
  private undelivered = 0;
  private syncing = false;

  constructor(
    private readonly position: number,
    private readonly size: number,
    private readonly tail: Tail,
    private readonly effects: RingEffects,
  ) {
    this.clock = new Array<number>(size).fill(0);
    this.stable = [...this.clock];
  }

  broadcast(command: Command): void {
    this.toSend.push(command);
    this.pump();
  }

  receive(items: RingItem[]): void {
    for (const item of items) this.toForward.push(item);
    this.pump();
  }

  /** Works one packet at a time, so that whatever arrives during a sync shares the next. */
  private pump(): void {
    while (!this.syncing) {
      const packet: RingItem[] = [];
      const completed: Ack[] = [];
      const logged = this.fill(packet, completed);
      const release = (): void => {
        for (const { origin, serial } of completed) this.stable[origin] = serial;
        if (packet.length > 0 && this.size > 1) this.effects.forward(packet);
        this.deliver();
      };
      if (logged) {
        this.syncing = true;
        this.effects.whenDurable(() => {
          this.syncing = false;
          release();
          this.pump();
        });
        this.deliver();
      } else {
        release();
        if (!this.maySend() && this.toForward.length === 0) return;
      }
    }
  }

  /** Takes a packet's worth from the two queues, and says whether any of it had to be logged. */
  private fill(packet: RingItem[], completed: Ack[]): boolean {
    let weight = 0;
    for (;;) {
      const next = this.toForward[0];
      if (next && 'serial' in next) {
        this.toForward.shift();
        // The last member to hear an acknowledgement marks the broadcast stable too; it only does not pass it on.
        this.stable[next.origin] = next.serial;
        if (this.after(2) !== next.origin) packet.push(next);
        continue;
      }
      // Fairness: no origin gets a second turn while this member waits for one.
      const own = this.maySend() && (!next || this.served.has(next.origin));
      if (!own && !next) return weight > 0;
      const added = weightOf(own ? this.toSend[0]! : next!.command);
      if (weight > 0 && weight + added > PACKET_WEIGHT) return true;
      weight += added;

      const broadcast = own ? this.takeOwn() : this.takeForwarded();
      this.effects.log(broadcast);
      if (this.after(1) === broadcast.origin) {
        const ack = { origin: broadcast.origin, serial: serialOf(broadcast) };
        completed.push(ack);
        packet.push(ack);
      } else {
        packet.push(broadcast);
      }
    }
  }

  private maySend(): boolean {
    return this.toSend.length > 0 && this.undelivered < WINDOW_WEIGHT;
  }

  private takeOwn(): Broadcast {
    const command = this.toSend.shift() as Command;
    this.served.clear();
    this.undelivered += weightOf(command);
    this.clock[this.position]!++;
    return { command, origin: this.position, clock: [...this.clock] };
  }

  /** The clock counts a broadcast when it is passed on, not when it arrives: until then ours may overtake it. */
  private takeForwarded(): Broadcast {
    const broadcast = this.toForward.shift() as Broadcast;
    this.served.add(broadcast.origin);
    assert(++this.clock[broadcast.origin]! === serialOf(broadcast), 'broadcasts arrive once and in order');
    return broadcast;
  }

  private deliver(): void {
    const { tail } = this;
    for (let first; (first = tail.pending[0]) && serialOf(first) <= this.stable[first.origin]!;) {
      // Every member logged this broadcast after installing the view, so the view's starting point is decided.
      while (tail.inherited.length > 0) this.effects.deliver(false);
      const own = first.origin === this.position;
      if (own) this.undelivered -= weightOf(first.command);
      this.effects.deliver(own);
    }
  }

  private after(steps: number): number {
    return (this.position + steps) % this.size;
  }
}
