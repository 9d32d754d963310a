import { isSame, LEAD, merge, type Tuple, type Value, type WriteId } from './tuple.js';

/** What a write does to a block. */
export interface Change {
  /** Whether the block is already as the write would leave it. */
  isMoot(base: Value): boolean;
  /** The changed value, under a new id. Its serial is above all that its writer has used. */
  apply(base: Value): Value;
}

/**
 * One operation on one block. Its owner sends `sent` to the replicas, hands a majority's replies to `gather`, and
 * repeats until that returns a value. A writer must run its operations on a block one at a time.
 *
 * A value enters round r + 1 only after a majority has merged, in round r, either that value or a contest. So once a
 * majority holds a value in round r with no rival in r - 1, every tuple of round r or later is that value or is built
 * on it.
 */
export class Client {
  /** Undefined only asks what the replicas hold. */
  sent: Tuple | undefined;
  /** `sent` is the settled value with its own round as the rival, so that no reader takes it for decided any more. */
  contesting = false;
  /** The write's first proposal. At most one of its proposals is ever decided. */
  first: WriteId | undefined;

  /** Without a change it is a read. */
  constructor(private readonly change?: Change) {}

  /** The best tuple known. Starting from the one sent keeps it on a tie: no majority has merged the other. */
  top(replies: readonly Tuple[]): Tuple {
    return replies.reduce(merge, this.sent ?? replies[0]!);
  }

  /** Returns the block's value once the operation has taken effect. */
  gather(replies: readonly Tuple[]): Value | undefined {
    const { sent, change, contesting } = this;
    const top = this.top(replies);
    const { value, round, rival } = top;
    const confirmed = sent
      ? round === sent.round
      : replies.every((reply) => reply.round === round && isSame(reply.value, value));
    this.contesting = false;

    // Another writer has built on this write, which it does only on a decided value.
    if (value.receipts.some((receipt) => this.owns(receipt))) return value;
    if (contesting && isSame(value, sent!.value)) {
      if (confirmed) this.propose(top);
      else this.contest(top);
    } else if (!confirmed) this.sent = top;
    else if (round < rival + LEAD) this.sent = { value, round: round + 1, rival };
    else if (!change || this.owns(value) || change.isMoot(value)) return value;
    else this.contest(top);
    return undefined;
  }

  /** Starts again by asking. It still knows its own proposals, so the write takes effect once. */
  resume(): void {
    this.sent = undefined;
    this.contesting = false;
  }

  private contest({ value, round }: Tuple): void {
    this.sent = { value, round, rival: round };
    this.contesting = true;
  }

  private propose({ value: base, round }: Tuple): void {
    const value = this.change!.apply(base);
    this.first ??= value;
    this.sent = { value, round: round + 1, rival: round };
  }

  private owns({ writer, serial }: WriteId): boolean {
    return writer === this.first?.writer && serial >= this.first.serial;
  }
}
