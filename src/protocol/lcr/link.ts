import { mark } from '../../base/marks.js';
import type { RingItem } from './messages.js';

/** Receipts come with the successor's heartbeats, so one may honestly take two ticks. */
const RESEND_TICKS = 3;

/** The sending half of the reliable, ordered channel that LCR assumes between neighbours. */
export class Outbox {
  private readonly unconfirmed: RingItem[][] = [];
  private confirmed = 0;
  private waited = 0;

  constructor(private readonly transmit: (packet: number, items: RingItem[]) => void) {}

  send(items: RingItem[]): void {
    this.transmit(this.confirmed + this.unconfirmed.push(items) - 1, items);
  }

  confirm(received: number): void {
    if (received <= this.confirmed) return;
    this.unconfirmed.splice(0, received - this.confirmed);
    this.confirmed = received;
    this.waited = 0;
  }

  tick(): void {
    if (this.unconfirmed.length === 0 || ++this.waited < RESEND_TICKS) return;
    mark('lcr.resend');
    this.waited = 1;
    this.unconfirmed.forEach((items, index) => this.transmit(this.confirmed + index, items));
  }
}

/** The receiving half: drops duplicates and restores the order. */
export class Inbox {
  received = 0;
  private readonly early = new Map<number, RingItem[]>();

  /** Gives the items that are now in order. */
  accept(packet: number, items: RingItem[]): RingItem[] {
    if (packet >= this.received) this.early.set(packet, items);
    const ready: RingItem[] = [];
    for (let next; (next = this.early.get(this.received)); this.early.delete(this.received++)) ready.push(...next);
    return ready;
  }
}
