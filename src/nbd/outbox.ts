import type { Socket } from 'node:net';
import { giveBack } from '../base/buffers.js';
import { queue, sendAtOnce } from '../net/direct.js';
import type { Inlet } from '../net/inlet.js';
import { Outflow } from '../net/outflow.js';
import { type Follower, FOLLOWER_BYTES, type Volley } from './volley.js';

/** More than this many in one turn are unlikely to fit into the kernel's buffer. */
const MAX_LOOSE_PARTS = 128;

/**
 * A small part is often a slice of something far larger, all of which it would keep alive for as long as the peer does
 * not read. This copies such parts into memory that holds nothing else.
 */
function packed(parts: Buffer[]): Buffer[] {
  const isSlice = (part: Buffer): boolean => part.buffer.byteLength > part.length + part.length / 8;
  const store = Buffer.allocUnsafeSlow(parts.reduce((bytes, part) => bytes + (isSlice(part) ? part.length : 0), 0));
  const result: Buffer[] = [];
  let start = 0;
  let end = 0;
  for (const part of parts) {
    if (isSlice(part)) {
      end += part.copy(store, end);
      continue;
    }
    if (end > start) result.push(store.subarray(start, (start = end)));
    result.push(part);
  }
  if (end > start || result.length === 0) result.push(store.subarray(start));
  return result;
}

/** A socket's output. What is sent in one turn of the event loop leaves together, unless `Outflow` hurries it. */
export class Outbox implements Follower {
  readonly socket: Socket;
  /** Called with the sum of the costs of messages that have left this process. */
  onSent: (cost: number) => void = () => {};
  parts: Buffer[] = [];
  bytes = 0;

  private cost = 0;
  private surrendered: Buffer[] | undefined;
  /** Of what the kernel has taken at once in this turn. The sender may have been in the middle of something. */
  private sentCost: number | undefined;
  /** Who sees to the end of this turn, once anything has been sent in it. */
  private role: 'leader' | 'follower' | undefined;
  private readonly outflow: Outflow;

  constructor(
    private readonly inlet: Inlet,
    private readonly volley: Volley | undefined,
  ) {
    this.socket = inlet.socket;
    this.outflow = new Outflow({
      flush: () => this.flush(),
      leftAlone: () => inlet.expect(),
      afterTurn: () => this.endTurn(),
    });
  }

  send(part: Buffer, cost = 0): void {
    this.add(part, cost, 0);
  }

  /** As `send`, for the request of a read of that length. */
  ask(part: Buffer, readBytes: number): void {
    this.add(part, 0, readBytes);
  }

  /** As `send`, for a part that nothing else uses: it is given back once it has left. */
  surrender(part: Buffer, cost: number): void {
    (this.surrendered ??= []).push(part);
    this.add(part, cost, part.length);
  }

  /** Closes the socket once everything sent so far has left. */
  finish(): void {
    this.flush();
    this.socket.destroySoon();
  }

  afterVolley(isCrowded: boolean): void {
    const hasAnsweredRead = this.surrendered !== undefined;
    this.role = undefined;
    this.flush();
    this.reportSent();
    // While the others were sent theirs, most clients have had the time to ask again.
    if (isCrowded && hasAnsweredRead) this.inlet.glance();
  }

  private add(part: Buffer, cost: number, readBytes: number): void {
    this.parts.push(part);
    this.bytes += part.length;
    this.cost += cost;
    this.role ??= this.volley?.follow(this) ? 'follower' : 'leader';
    if (this.role === 'leader' || this.bytes > FOLLOWER_BYTES) this.outflow.added(readBytes);
  }

  private flush(): void {
    const { parts, cost, surrendered, socket } = this;
    if (this.bytes === 0) return;
    this.parts = [];
    this.bytes = this.cost = 0;
    this.surrendered = undefined;
    if (!socket.writable) return this.onSent(cost);
    const isLoose = socket.writableLength === 0 && parts.length <= MAX_LOOSE_PARTS;
    const rest = parts.length === 0 ? parts : sendAtOnce(socket, isLoose ? parts : packed(parts));
    if (rest.length === 0) {
      surrendered?.forEach(giveBack);
      this.sentCost = (this.sentCost ?? 0) + cost;
      return;
    }
    queue(socket, rest, (error) => {
      if (!error) surrendered?.forEach(giveBack);
      this.onSent(cost);
    });
  }

  private endTurn(): void {
    if (this.role === 'leader') {
      this.role = undefined;
      this.volley?.fire();
    }
    this.reportSent();
  }

  private reportSent(): void {
    const { sentCost } = this;
    this.sentCost = undefined;
    if (sentCost !== undefined) this.onSent(sentCost);
  }
}
