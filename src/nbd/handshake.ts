import { AshlarError, type ErrorCode } from '../base/errors.js';
import { BLOCK, KiB, SECTOR } from '../base/geometry.js';
import type { BlockDevice } from './device.js';
import type { Stream } from './stream.js';
import {
  ALLOCATION_CONTEXT,
  counted,
  Feature,
  GREETING,
  Handshake,
  Info,
  MAX_PAYLOAD,
  MAX_STRING_BYTES,
  Option,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  OptionReply,
  prose,
  READ_ONLY,
  u16,
  u32,
  u64,
} from './wire.js';

const MAX_OPTION_BYTES = 16 * KiB;
/** Names sent at a time, so that a client which does not read holds no copy of the whole list. */
const LIST_BATCH = 100;
const HANDSHAKE_FLAGS = Handshake.fixedNewstyle | Handshake.noZeroes;
const FEATURES = Object.values(Feature).reduce<number>((all, feature) => all | feature, 0);
const flagsOf = (device?: BlockDevice): Buffer => u16(FEATURES | (device?.readOnly ? READ_ONLY : 0));

/** The exports, as one connection sees them. */
export interface Catalogue {
  list(): Promise<string[]>;
  size(name: string): Promise<number>;
  open(name: string): Promise<BlockDevice>;
}

export interface Agreement {
  device: BlockDevice;
  structured: boolean;
  blockStatus: boolean;
}

class MalformedOption extends Error {}

/** Reads the fields of an option's data in turn. */
class Fields {
  private at = 0;

  constructor(private readonly data: Buffer) {}

  number(bytes: 2 | 4): number {
    return this.next(bytes).readUIntBE(0, bytes);
  }

  string(bytes = this.number(4)): string {
    if (bytes > MAX_STRING_BYTES) throw new MalformedOption(`a string is longer than ${MAX_STRING_BYTES} bytes`);
    return this.next(bytes).toString();
  }

  /** A count and that many items, which end the option. */
  rest<T>(countBytes: 2 | 4, item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.number(countBytes); left > 0; left--) items.push(item());
    this.end();
    return items;
  }

  end(): void {
    if (this.at < this.data.length) throw new MalformedOption('the option has data past its last field');
  }

  private next(bytes: number): Buffer {
    if (this.at + bytes > this.data.length) throw new MalformedOption('the option ends in the middle of a field');
    return this.data.subarray(this.at, (this.at += bytes));
  }
}

/** Only the first two say that the volume is not to be had. The protocol's one word for "try later" is `shutdown`. */
const REFUSALS: Partial<Record<ErrorCode, number>> = {
  'not-found': OptionReply.unknown,
  'in-use': OptionReply.policy,
  'out-of-range': OptionReply.tooBig,
};

const replyTypeOf = (error: MalformedOption | AshlarError): number =>
  error instanceof AshlarError ? (REFUSALS[error.code] ?? OptionReply.shutdown) : OptionReply.invalid;

/** The server's side of fixed newstyle negotiation. */
export class Negotiation {
  private structured = false;
  /** The export for which the client selected base:allocation. */
  private allocationOf: string | undefined;
  private option = 0;
  private output: Buffer[] = [];

  constructor(
    private readonly stream: Stream,
    private readonly catalogue: Catalogue,
  ) {}

  /** Resolves to nothing if the client aborts, and rejects if the connection cannot go on. */
  async run(): Promise<Agreement | undefined> {
    const { stream } = this;
    stream.socket.write(Buffer.concat([GREETING, u16(HANDSHAKE_FLAGS)]));
    const flags = (await stream.take(4)).readUInt32BE(0);
    if (flags & ~HANDSHAKE_FLAGS) throw new AshlarError('invalid', 'the client sent unknown handshake flags');
    for (;;) {
      const header = await stream.take(16);
      if (!header.subarray(0, 8).equals(OPTION_MAGIC)) {
        throw new AshlarError('invalid', 'an option has the wrong magic number');
      }
      this.option = header.readUInt32BE(8);
      const length = header.readUInt32BE(12);
      if (length > MAX_OPTION_BYTES) {
        const message = `an option of ${length} bytes is more than the limit of ${MAX_OPTION_BYTES}`;
        if (this.option !== Option.exportName) this.reply(OptionReply.tooBig, prose(message));
        await this.flush();
        throw new AshlarError('invalid', message);
      }
      const fields = new Fields(await stream.take(length));
      let agreement: Agreement | undefined;
      if (this.option === Option.exportName) {
        // The protocol gives this option no way to fail but to close.
        agreement = await this.open(fields.string(length));
        const padding = Buffer.alloc(flags & Handshake.noZeroes ? 0 : 124);
        this.output.push(u64(agreement.device.size), flagsOf(agreement.device), padding);
      } else {
        agreement = await this.answer(fields).catch((error: unknown) => {
          if (!(error instanceof MalformedOption || error instanceof AshlarError)) throw error;
          return void this.reply(replyTypeOf(error), prose(error.message));
        });
      }
      await this.flush();
      if (agreement || this.option === Option.abort) return agreement;
    }
  }

  private async answer(fields: Fields): Promise<Agreement | undefined> {
    let agreement: Agreement | undefined;
    switch (this.option) {
      case Option.abort:
        break;
      case Option.list:
        fields.end();
        for (const name of await this.catalogue.list()) {
          this.reply(OptionReply.server, counted(name));
          if (this.output.length >= LIST_BATCH) await this.flush();
        }
        break;
      case Option.structuredReply:
        fields.end();
        this.structured = true;
        break;
      case Option.info:
      case Option.go:
        agreement = await this.describe(fields);
        break;
      case Option.listMetaContext:
      case Option.setMetaContext:
        this.matchContexts(fields);
        break;
      default:
        return void this.reply(OptionReply.unsupported, prose(`option ${this.option} is not supported`));
    }
    this.reply(OptionReply.ack);
    return agreement;
  }

  private async describe(fields: Fields): Promise<Agreement | undefined> {
    const name = fields.string();
    const wanted = fields.rest(2, () => fields.number(2));
    const agreement = this.option === Option.go ? await this.open(name) : undefined;
    const size = agreement?.device.size ?? (await this.catalogue.size(name));
    this.reply(OptionReply.info, u16(Info.export), u64(size), flagsOf(agreement?.device));
    this.reply(OptionReply.info, u16(Info.blockSize), u32(SECTOR), u32(BLOCK), u32(MAX_PAYLOAD));
    if (wanted.includes(Info.name)) this.reply(OptionReply.info, u16(Info.name), Buffer.from(name));
    if (agreement && wanted.includes(Info.description)) {
      this.reply(OptionReply.info, u16(Info.description), Buffer.from(agreement.device.tenure));
    }
    return agreement;
  }

  private matchContexts(fields: Fields): void {
    const selecting = this.option === Option.setMetaContext;
    // Even a selection that fails replaces the previous one.
    if (selecting) this.allocationOf = undefined;
    if (selecting && !this.structured) throw new MalformedOption('negotiate structured replies before contexts');
    const name = fields.string();
    const queries = fields.rest(4, () => fields.string());
    const wildcard = !selecting && (queries.length === 0 || queries.includes('base:'));
    if (!wildcard && !queries.includes(ALLOCATION_CONTEXT.name)) return;
    if (selecting) this.allocationOf = name;
    const id = selecting ? ALLOCATION_CONTEXT.id : 0;
    this.reply(OptionReply.metaContext, u32(id), Buffer.from(ALLOCATION_CONTEXT.name));
  }

  private async open(name: string): Promise<Agreement> {
    const device = await this.catalogue.open(name);
    return { device, structured: this.structured, blockStatus: this.allocationOf === name };
  }

  private reply(type: number, ...fields: Buffer[]): void {
    const data = Buffer.concat(fields);
    this.output.push(Buffer.concat([u64(OPTION_REPLY_MAGIC), u32(this.option), u32(type), u32(data.length), data]));
  }

  /** Waits, so that a client which does not read cannot make replies pile up. */
  private flush(): Promise<unknown> {
    const output = Buffer.concat(this.output.splice(0));
    return new Promise((resolve) => this.stream.socket.write(output, resolve));
  }
}
