import type { Socket } from 'node:net';
import { giveBack } from '../base/buffers.js';
import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { poller } from '../base/poller.js';
import type { Channel, Sink } from './channel.js';
import {
  FrameParser,
  HEADER_BYTES,
  hello,
  MAX_BODY_BYTES,
  PING,
  PONG,
  signal,
  type Codec,
  type RenewalEvents,
} from './frames.js';
import type { Link } from './network.js';
import { Outflow } from './outflow.js';
import { FrameReader } from './reader.js';

/** A peer that lets this much pile up is cut off; the protocols send again what still matters. */
const MAX_QUEUED_BYTES = 128 * 1024 * 1024;
/** How long the sender of a large frame goes without a sign that it is getting through. */
const REASSURE_MS = 100;
const HEADER_SLAB_BYTES = 256 * HEADER_BYTES;

export interface ConnectionOptions<M> extends RenewalEvents {
  /** Of the side that was dialed. */
  identity: string;
  codec: Codec<M>;
  log: Log;
  open(sink: Sink): Channel;
  greeted?(): void;
  receive(message: M): void;
  /** Anything has come from the right peer, be it only part of a frame. */
  heard?(): void;
  closed(): void;
}

/** One TCP connection. Frames leave uncopied, when `Outflow` says. */
export class Connection<M> implements Link<M> {
  /** Calls of `check` since the peer was last heard. */
  private silence = 0;
  private greeted = false;
  /** Since when bytes have been coming that complete no message. */
  private partialSince: number | undefined;
  private readonly channel: Channel;
  private readonly socket: Socket;
  private headers = Buffer.alloc(0);
  private view = new DataView(this.headers.buffer);
  /** The headers between these two are encoded but not yet in `outbox`. */
  private headersTaken = 0;
  private headersUsed = 0;
  private outbox: Buffer[] = [];
  private outboxBytes = 0;
  /** The parts of `outbox` that nothing else uses. */
  private surrendered: Buffer[] | undefined;
  private readonly outflow = new Outflow({ flush: () => this.flush(), leftAlone: () => this.channel.inlet.expect() });

  constructor(private readonly options: ConnectionOptions<M>) {
    const reader = new FrameReader(
      new FrameParser(options.identity, options.codec, {
        greeted: () => {
          this.greeted = true;
          options.greeted?.();
        },
        renew: options.renew,
        carry: options.carry,
        pinged: () => this.write([signal(PONG)]),
        message: (message) => {
          this.partialSince = undefined;
          if (!options.codec.readBytes?.(message)) poller.interrupt();
          if (!this.socket.destroyed) options.receive(message);
        },
      }),
    );
    this.channel = options.open({
      space: () => reader.space(),
      filled: (count) => this.read(reader, count),
      blame: (reason) => this.blame(reason),
    });
    this.socket = this.channel.socket;
    this.socket.on('error', (error) => options.log.debug({ peer: options.identity }, error.message));
    this.socket.on('close', () => options.closed());
    this.write([hello(options.identity)]);
  }

  get sealedBytes(): number {
    return this.channel.sealedBytes;
  }

  get queuedBytes(): number {
    return this.outboxBytes + this.channel.queuedBytes;
  }

  send(message: M): void {
    if (this.socket.destroyed) return;
    if (this.headersUsed === this.headers.length) {
      this.takeHeaders();
      this.headers = Buffer.alloc(HEADER_SLAB_BYTES);
      this.view = new DataView(this.headers.buffer);
      this.headersTaken = this.headersUsed = 0;
    }
    const body = this.options.codec.encode(message, this.view, this.headersUsed);
    let length = 0;
    for (const part of body) length += part.length;
    if (length > MAX_BODY_BYTES) {
      this.headers.fill(0, this.headersUsed);
      return this.options.log.error({ length }, 'dropped a message that is over the frame limit');
    }
    this.view.setUint32(this.headersUsed, length, true);
    this.headersUsed += HEADER_BYTES;
    if (length > 0) {
      this.takeHeaders();
      this.outbox.push(...body);
      this.outboxBytes += length;
      if (this.options.codec.surrenders?.(message)) (this.surrendered ??= []).push(...body);
    }
    this.outflow.addedMessage(this.options.codec.readBytes?.(message) ?? 0);
  }

  /** Sends a frame that is no message, ahead of this turn's messages. */
  signal(frame: Buffer): void {
    this.write([frame]);
  }

  /** Called at a steady pace. Ends the connection after `patience` silent calls, or fewer if it never opened. */
  check(patience: number, greetingPatience: number): void {
    if (++this.silence > (this.greeted ? patience : greetingPatience)) this.close();
    else if (this.silence > 1 && this.greeted) this.write([signal(PING)]);
  }

  close(): void {
    this.socket.destroy();
  }

  private read(reader: FrameReader, count: number): void {
    this.silence = 0;
    if (this.greeted) this.options.heard?.();
    if (count > HEADER_BYTES) this.reassure();
    try {
      reader.filled(count);
    } catch (error) {
      if (!(error instanceof AshlarError)) throw error;
      this.blame(error.message);
      this.close();
    }
  }

  private blame(reason: string): void {
    this.options.log.warn({ peer: this.socket.remoteAddress }, `closed a connection: ${reason}`);
  }

  /** On a slow link a ping waits behind the data, so the receiver answers it unasked. */
  private reassure(): void {
    const now = performance.now();
    if (now - (this.partialSince ??= now) < REASSURE_MS) return;
    this.partialSince = now;
    this.write([signal(PONG)]);
  }

  private takeHeaders(): void {
    if (this.headersUsed === this.headersTaken) return;
    this.outbox.push(this.headers.subarray(this.headersTaken, this.headersUsed));
    this.headersTaken = this.headersUsed;
  }

  private flush(): void {
    this.takeHeaders();
    if (this.outbox.length === 0) return;
    this.write(this.outbox, this.surrendered);
    this.surrendered = undefined;
    this.outbox = [];
    this.outboxBytes = 0;
  }

  private write(parts: Buffer[], surrendered?: Buffer[]): void {
    if (this.channel.queuedBytes > MAX_QUEUED_BYTES) this.close();
    if (!this.socket.destroyed) this.channel.write(parts, surrendered && (() => surrendered.forEach(giveBack)));
  }
}
