import { AshlarError } from '../base/errors.js';
import type { Framing } from './reader.js';

const WIRE_VERSION = 1;
/** A header is the body's length (4 bytes), the frame's type (1), and fields that depend on the type. */
export const HEADER_BYTES = 56;
export const MAX_BODY_BYTES = 4 * 1024 * 1024;
const MAX_HELLO_BYTES = 256;
const MAGIC = 'ASHLAR';

const HELLO = 1;
export const PING = 2;
export const PONG = 3;
/** Only under TLS. The side that was dialed has a new certificate, and asks for a new connection. */
export const RENEW = 4;
/** Only under TLS. The dialer names its link, whose replies must take this connection from now on. */
const CARRY = 5;
const LINK_ID = [8, 24] as const;
/** Types from here on belong to the codec. */
export const FIRST_MESSAGE_TYPE = 16;

export interface Codec<M> {
  /** Fills a zeroed header, from its type on, and returns the body. */
  encode(message: M, header: DataView, at: number): readonly Buffer[];
  /** Whether the sender has no more use for the message's body, which is then given back once it has left. */
  surrenders?(message: M): boolean;
  /** Whether the receiver of this frame has done with its body, of so many bytes, once it has been delivered. */
  lends?(header: DataView, bytes: number): boolean;
  /** The length of the read that it belongs to, or 0. Such a message is not worth holding back for a large batch. */
  readBytes?(message: M): number;
  /** Throws if the frame is malformed. */
  decode(header: DataView, body: Buffer): M;
}

/** The first frame in each direction. It names the process that was dialed. */
export function hello(identity: string): Buffer {
  const frame = Buffer.concat([Buffer.alloc(HEADER_BYTES), Buffer.from(identity)]);
  frame.writeUInt32LE(frame.length - HEADER_BYTES, 0);
  frame[4] = HELLO;
  frame.writeUInt16LE(WIRE_VERSION, 6);
  frame.write(MAGIC, 8, 'latin1');
  return frame;
}

export function signal(type: typeof PING | typeof PONG | typeof RENEW | typeof CARRY): Buffer {
  const frame = Buffer.alloc(HEADER_BYTES);
  frame[4] = type;
  return frame;
}

/** `link` is 16 bytes, in hexadecimal. */
export const carry = (link: string): Buffer => signal(CARRY).fill(link, ...LINK_ID, 'hex');

export interface RenewalEvents {
  renew?: () => void;
  carry?: (link: string) => void;
}

export interface FrameEvents<M> extends RenewalEvents {
  greeted(): void;
  pinged(): void;
  message(message: M): void;
}

const malformed = (reason: string): AshlarError => new AshlarError('invalid', reason);

/** Checks and decodes one connection's frames. Bad input throws an `AshlarError` before any body is allocated. */
export class FrameParser<M> implements Framing {
  readonly headerBytes = HEADER_BYTES;
  private readonly current = Buffer.alloc(HEADER_BYTES);
  private readonly view = new DataView(this.current.buffer, this.current.byteOffset, HEADER_BYTES);
  private greeted = false;

  constructor(
    private readonly identity: string,
    private readonly codec: Codec<M>,
    private readonly events: FrameEvents<M>,
  ) {}

  header(bytes: Buffer, at: number): number {
    const { current } = this;
    for (let i = 0; i < HEADER_BYTES; i++) current[i] = bytes[at + i]!;
    if (!this.greeted) {
      if (current[4] !== HELLO || current.toString('latin1', 8, 14) !== MAGIC) {
        throw malformed("the peer does not speak Ashlar's wire protocol");
      }
      const version = current.readUInt16LE(6);
      if (version !== WIRE_VERSION) throw malformed(`the peer speaks wire version ${version}, not ${WIRE_VERSION}`);
    }
    const length = this.view.getUint32(0, true);
    const limit = this.greeted ? MAX_BODY_BYTES : MAX_HELLO_BYTES;
    if (length > limit) throw malformed(`a frame of ${length} bytes is over the limit of ${limit}`);
    return length;
  }

  lends(bytes: number): boolean {
    return this.codec.lends?.(this.view, bytes) ?? false;
  }

  body(body: Buffer): void {
    const type = this.current[4];
    if (!this.greeted) {
      const named = body.toString();
      if (named !== this.identity) throw malformed(`the peer wants ${JSON.stringify(named)}, not ${this.identity}`);
      this.greeted = true;
      this.events.greeted();
    } else if (type === PING) {
      this.events.pinged();
    } else if (type === RENEW && this.events.renew) {
      this.events.renew();
    } else if (type === CARRY && this.events.carry) {
      this.events.carry(this.current.toString('hex', ...LINK_ID));
    } else if (type !== PONG) {
      this.events.message(this.codec.decode(this.view, body));
    }
  }
}
