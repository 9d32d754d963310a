import type { Socket } from 'node:net';
import { giveBack } from '../base/buffers.js';
import { isClear, queue, sendAtOnce } from '../net/direct.js';
import type { Intake } from '../net/intake.js';
import { BULKY_BYTES, Outflow } from '../net/outflow.js';
import { type Follower, FOLLOWER_BYTES, type Volley } from './volley.js';
import type { WideSockets } from './wide-sockets.js';

/** More than this many in one turn are unlikely to fit into the kernel's buffer. */
const MAX_LOOSE_PARTS = 128;

const isLoose = (socket: Socket, parts: Buffer[]): boolean =>
  socket.writableLength === 0 && parts.length <= MAX_LOOSE_PARTS;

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
  /** Whether Node may hold bytes for the socket, or its end. */
  private mayBeQueued = true;

  constructor(
    private readonly intake: Intake,
    private readonly volley: Volley | undefined,
    private readonly wideSockets: WideSockets | undefined,
  ) {
    this.socket = intake.socket;
    this.outflow = new Outflow({
      flush: () => this.flush(),
      leftAlone: () => intake.expect(),
      afterTurn: () => this.endTurn(),
    });
  }

  get descriptor(): number {
    this.mayBeQueued &&= !isClear(this.socket);
    return this.mayBeQueued ? -1 : this.intake.descriptor;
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
    this.mayBeQueued = true;
    this.socket.destroySoon();
  }

  afterVolley(): void {
    this.role = undefined;
    this.flush();
    this.reportSent();
  }

  private add(part: Buffer, cost: number, readBytes: number): void {
    this.parts.push(part);
    this.bytes += part.length;
    this.cost += cost;
    this.role ??= this.volley?.follow(this) ? 'follower' : 'leader';
    if (this.role === 'leader' || this.bytes > FOLLOWER_BYTES) this.outflow.added(readBytes);
  }

  private flush(): void {
    const { parts, bytes, cost, surrendered, socket } = this;
    if (bytes === 0) return;
    this.parts = [];
    this.bytes = this.cost = 0;
    this.surrendered = undefined;
    if (parts.length > 0 && !socket.writable) return this.onSent(cost);
    if (bytes >= BULKY_BYTES) this.wideSockets?.widen(socket);
    const rest = parts.length === 0 ? parts : sendAtOnce(socket, isLoose(socket, parts) ? parts : packed(parts));
    if (rest.length === 0) {
      surrendered?.forEach(giveBack);
      this.sentCost = (this.sentCost ?? 0) + cost;
      return;
    }
    this.mayBeQueued = true;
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
