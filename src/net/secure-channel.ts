import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { borrow, giveBack } from '../base/buffers.js';
import { Courier, type Side } from '../tls/courier.js';
import { CONTENT_BYTES, LARGE_RECORDS, RECORD_OVERHEAD, type Sealer } from '../tls/records.js';
import type { Channel, Sink } from './channel.js';
import { queue, sendAtOnce } from './direct.js';
import { Inlet, type OpenSocket } from './inlet.js';
import { SLAB_BYTES, Unsealer } from './unsealer.js';

/**
 * A channel under TLS. Node makes the handshake, through `courier`. From then on what is written is encrypted straight
 * from the writer's buffers, no sooner than the socket can take it, and what arrives is decrypted into the sink's.
 */
export class SecureChannel implements Channel {
  readonly socket: Socket;
  readonly inlet: Inlet;
  readonly courier: Courier;
  sealedBytes = 0;
  private contentBytes = CONTENT_BYTES.standard;
  private sealer: Sealer | undefined;
  private unsealer: Unsealer | undefined;
  /** What is being encrypted, from byte `at` of part `index`, and what has been written since that began. */
  private current = new Backlog();
  private next = new Backlog();
  private index = 0;
  private at = 0;
  /** The slab that the socket was last given. */
  private slab: Buffer | undefined;

  constructor(open: OpenSocket, side: Side) {
    this.inlet = new Inlet(open, { space: () => Unsealer.inbox, filled: (count) => this.arrived(count) });
    this.socket = this.inlet.socket;
    this.socket.setNoDelay(true);
    this.courier = new Courier(this.socket, side);
  }

  get queuedBytes(): number {
    return this.current.bytes + this.next.bytes + this.socket.writableLength;
  }

  /** The peer of this handshake is admitted. Until now, nothing has been sent or delivered. */
  start(handshake: TLSSocket, sink: Sink): void {
    const { socket } = this;
    if (handshake.alpnProtocol === LARGE_RECORDS) this.contentBytes = CONTENT_BYTES.large;
    this.courier.retire(handshake, ({ sealer, opener, early }) => {
      socket.once('close', () => [sealer, opener].forEach((key) => key.free()));
      this.sealer = sealer;
      this.unsealer = new Unsealer(socket, opener, sink, this.contentBytes);
      this.pump();
      this.unsealer.take(early);
      socket.resume();
    });
  }

  write(parts: readonly Buffer[], left?: () => void): void {
    const { next } = this;
    for (const part of parts) {
      next.parts.push(part);
      next.bytes += part.length;
    }
    if (left) next.left.push(left);
    this.pump();
  }

  private arrived(count: number): boolean {
    this.sealedBytes += count;
    if (this.unsealer) this.unsealer.arrived(count);
    else this.courier.arrived(Unsealer.inbox.subarray(0, count));
    return this.unsealer !== undefined;
  }

  private readonly pump = (): void => {
    const { socket, sealer } = this;
    while (sealer && socket.writable && !(this.slab && socket.writableLength > 0)) {
      if (this.slab) giveBack(this.slab);
      this.slab = undefined;
      if (this.current.bytes + this.next.bytes === 0) return;
      const slab = (this.slab = borrow(SLAB_BYTES));
      const records = slab.subarray(0, this.fill(sealer, slab));
      this.sealedBytes += records.length;
      const rest = sendAtOnce(socket, [records]);
      if (rest.length > 0) queue(socket, rest, this.pump);
    }
  };

  private fill(sealer: Sealer, slab: Buffer): number {
    if (this.current.bytes === 0) [this.current, this.next] = [this.next, this.current];
    const { current } = this;
    let end = 0;
    while (current.bytes > 0) {
      const length = Math.min(current.bytes, this.contentBytes);
      if (end + length + RECORD_OVERHEAD > slab.length) return end;
      sealer.begin(slab, end, length);
      this.addContent(sealer, length);
      sealer.end();
      current.bytes -= length;
      end += length + RECORD_OVERHEAD;
    }
    this.index = this.at = 0;
    current.clear();
    return end;
  }

  private addContent(sealer: Sealer, length: number): void {
    for (let wanted = length; wanted > 0;) {
      const part = this.current.parts[this.index]!;
      const count = Math.min(wanted, part.length - this.at);
      if (count > 0) sealer.add(part, this.at, count);
      wanted -= count;
      this.at += count;
      if (this.at < part.length) continue;
      this.index++;
      this.at = 0;
    }
  }
}

class Backlog {
  parts: Buffer[] = [];
  bytes = 0;
  left: (() => void)[] = [];

  clear(): void {
    this.parts = [];
    while (this.left.length > 0) this.left.pop()!();
  }
}
