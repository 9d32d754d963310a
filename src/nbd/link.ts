import { AshlarError, messageOf } from '../base/errors.js';
import { descriptorOf } from '../net/direct.js';
import { Stream } from './stream.js';
import {
  Command,
  counted,
  GREETING,
  Handshake,
  Info,
  MAX_STRING_BYTES,
  Option,
  OPTION_ERROR,
  OPTION_MAGIC,
  OPTION_REPLY_BYTES,
  OPTION_REPLY_MAGIC,
  OptionReply,
  READ_ONLY,
  readU64,
  REQUEST_BYTES,
  REQUEST_MAGIC,
  SIMPLE_REPLY_BYTES,
  SIMPLE_REPLY_MAGIC,
  u16,
  u32,
  writeU64,
} from './wire.js';

export interface Call {
  command: number;
  offset: number;
  length: number;
  /** What a write sends, or what a read fills. */
  data?: Buffer;
  /** `errno` is 0 on success. */
  done(errno: number): void;
}

async function negotiate(stream: Stream, name: string): Promise<{ size: number; tenure: string; flags: number }> {
  const greeting = await stream.take(GREETING.length + 2);
  if (!greeting.subarray(0, GREETING.length).equals(GREETING)) throw new Error('it is not an NBD server');
  const go = Buffer.concat([counted(name), u16(2), u16(Info.blockSize), u16(Info.description)]);
  stream.outbox.send(Buffer.concat([u32(Handshake.fixedNewstyle), OPTION_MAGIC, u32(Option.go), u32(go.length), go]));
  let size: number | undefined;
  let flags = 0;
  let tenure = '';
  for (;;) {
    const header = await stream.take(OPTION_REPLY_BYTES);
    const type = header.readUInt32BE(12);
    const length = header.readUInt32BE(16);
    if (header.readBigUInt64BE(0) !== OPTION_REPLY_MAGIC || length > 2 * MAX_STRING_BYTES) {
      throw new Error('its reply is malformed');
    }
    const data = await stream.take(length);
    if (type === OptionReply.unknown) throw new AshlarError('not-found', data.toString() || `no volume ${name}`);
    if (type === OptionReply.policy) throw new AshlarError('in-use', data.toString() || `volume ${name} is refused`);
    if (type >= OPTION_ERROR) throw new Error(data.toString());
    if (type === OptionReply.info && data.readUInt16BE(0) === Info.export) {
      size = readU64(data, 2);
      flags = data.readUInt16BE(10);
    }
    if (type === OptionReply.info && data.readUInt16BE(0) === Info.description) tenure = data.toString('utf8', 2);
    if (type === OptionReply.ack && size !== undefined) return { size, tenure, flags };
  }
}

/** A client's connection to one export, with any number of calls in flight. */
export class Link {
  /** Resolves, once the connection has closed, to the calls that it left unanswered, oldest first. */
  readonly closed: Promise<Call[]>;
  private readonly calls = new Map<number, Call>();
  private nextCookie = 0;
  /** The cookie of the read whose data is arriving. */
  private reading: number | undefined;

  /** A definite refusal is `not-found` or `in-use`, in the server's words. Any other failure is `unavailable`. */
  static async open(socketPath: string, name: string, signal?: AbortSignal): Promise<Link> {
    const stream = new Stream();
    const abort = (): void => void stream.socket.destroy(new Error('it did not answer in time'));
    signal?.addEventListener('abort', abort);
    try {
      signal?.throwIfAborted();
      stream.socket.connect({ path: socketPath });
      const { size, tenure, flags } = await negotiate(stream, name);
      return new Link(stream, size, tenure, (flags & READ_ONLY) !== 0);
    } catch (cause) {
      stream.socket.destroy();
      if (cause instanceof AshlarError) throw cause;
      const message = `cannot open volume ${name} through the gateway at ${socketPath}: ${messageOf(cause)}`;
      throw new AshlarError('unavailable', message, { cause });
    } finally {
      signal?.removeEventListener('abort', abort);
    }
  }

  private constructor(
    private readonly stream: Stream,
    readonly size: number,
    /** See `BlockDevice`. */
    readonly tenure: string,
    readonly readOnly: boolean,
  ) {
    const { socket } = stream;
    this.closed = new Promise((resolve) => {
      stream.onInput = () => {
        while (!socket.destroyed && this.receive());
        if (!stream.ended) return;
        socket.destroy();
        resolve(this.unanswered);
      };
      stream.onInput();
    });
  }

  /** The socket's descriptor, or -1 once it has closed. */
  get fd(): number {
    return descriptorOf(this.stream.socket);
  }

  get unanswered(): Call[] {
    return [...this.calls.values()];
  }

  /** False if the connection has closed, in which case the call stays the caller's. */
  submit(call: Call): boolean {
    if (this.stream.ended) return false;
    const cookie = this.nextCookie++;
    this.calls.set(cookie, call);
    this.sendHeader(call.command, cookie, call.offset, call.length);
    if (call.command === Command.write && call.data) this.stream.outbox.send(call.data);
    return true;
  }

  /** The server answers the calls in flight and then closes. */
  disconnect(): void {
    this.sendHeader(Command.disconnect, 0, 0, 0);
  }

  destroy(): void {
    this.stream.socket.destroy();
  }

  private sendHeader(command: number, cookie: number, offset: number, length: number): void {
    const header = Buffer.allocUnsafe(REQUEST_BYTES);
    header.writeUInt32BE(REQUEST_MAGIC, 0);
    header.writeUInt32BE(command, 4);
    writeU64(header, cookie, 8);
    writeU64(header, offset, 16);
    header.writeUInt32BE(length, 24);
    if (command === Command.read) this.stream.outbox.ask(header, length);
    else this.stream.outbox.send(header);
  }

  /** Says whether it completed a call. */
  private receive(): boolean {
    const { stream } = this;
    let cookie = this.reading;
    let errno = 0;
    if (cookie === undefined) {
      if (stream.available < SIMPLE_REPLY_BYTES) return false;
      const at = stream.consume(SIMPLE_REPLY_BYTES);
      errno = stream.buffer.readUInt32BE(at + 4);
      cookie = stream.buffer.readUInt32BE(at) === SIMPLE_REPLY_MAGIC ? readU64(stream.buffer, at + 8) : -1;
    }
    const call = this.calls.get(cookie);
    if (!call) {
      this.destroy();
      return false;
    }
    this.reading = cookie;
    if (call.command === Command.read && errno === 0 && call.data && !stream.fill(call.data)) return false;
    this.reading = undefined;
    this.calls.delete(cookie);
    call.done(errno);
    return true;
  }
}
