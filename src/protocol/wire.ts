import { z } from 'zod';
import { AshlarError } from '../base/errors.js';
import { FIRST_MESSAGE_TYPE, type Codec } from '../net/frames.js';
import { controlMessage, type ControlMessage } from './layout/messages.js';
import { isLent, pulled, rareMessage, type MirrorMessage, type Pulled } from './mirror/messages.js';
import { decodeAnswers, decodeAsks, encodeEntries } from './rounds/encoding.js';
import { rareRoundsMessage, type RoundsMessage } from './rounds/messages.js';

/** Everything that gateways, chunk servers and managers say to each other. */
export type Message = MirrorMessage | RoundsMessage | ControlMessage;
export type MessageOf<T extends Message['type']> = Extract<Message, { type: T }>;

const JSON_FRAME = FIRST_MESSAGE_TYPE;
const PREWRITE = FIRST_MESSAGE_TYPE + 1;
const COMMIT = FIRST_MESSAGE_TYPE + 2;
const READ = FIRST_MESSAGE_TYPE + 3;
const ACK = FIRST_MESSAGE_TYPE + 4;
const DATA = FIRST_MESSAGE_TYPE + 5;
const EXCHANGE = FIRST_MESSAGE_TYPE + 6;
const EXCHANGED = FIRST_MESSAGE_TYPE + 7;

// Where each field lies in a header, little-endian. Those 8 bytes apart are integers held in doubles.
const TYPE = 4;
const FLAG = 5;
const HOPS = 6;
const CHUNK = 8;
const NUMBER = 16;
const COMMITTED = 24;
const TIMESTAMP = 32;
const EPOCH = 40;
const GENERATION = 44;
const OFFSET = 48;
const LENGTH = 52;

const NOTHING: readonly never[] = [];
const jsonMessage = z.discriminatedUnion('type', [controlMessage, rareMessage, pulled, rareRoundsMessage]);
const malformed = (reason: string): AshlarError => new AshlarError('invalid', `malformed frame: ${reason}`);

function begin(header: DataView, at: number, type: number, of: { chunk: number; epoch: number }, number: number): void {
  header.setUint8(at + TYPE, type);
  header.setFloat64(at + CHUNK, of.chunk, true);
  header.setFloat64(at + NUMBER, number, true);
  header.setUint32(at + EPOCH, of.epoch, true);
}

function encode(message: Message, header: DataView, at: number): readonly Buffer[] {
  switch (message.type) {
    case 'prewrite':
    case 'read':
      if (message.type === 'read') begin(header, at, READ, message, message.request);
      else begin(header, at, PREWRITE, message, message.sequence);
      header.setFloat64(at + COMMITTED, message.committed, true);
      header.setUint32(at + GENERATION, message.generation, true);
      header.setUint32(at + OFFSET, message.offset, true);
      header.setUint32(at + LENGTH, message.length, true);
      if (message.type === 'read') return NOTHING;
      header.setUint8(at + FLAG, Number(message.forwarded));
      header.setUint8(at + HOPS, message.hops);
      header.setFloat64(at + TIMESTAMP, message.timestamp, true);
      return message.data ? [message.data] : NOTHING;
    case 'commit':
      begin(header, at, COMMIT, message, 0);
      header.setFloat64(at + COMMITTED, message.committed, true);
      header.setUint32(at + GENERATION, message.generation, true);
      return NOTHING;
    case 'ack':
      begin(header, at, ACK, message, message.held);
      header.setUint8(at + FLAG, message.contested ? 1 : 0);
      return message.voids.length > 0 ? [Buffer.from(Float64Array.from(message.voids).buffer)] : NOTHING;
    case 'data':
      begin(header, at, DATA, message, message.request);
      header.setUint8(at + FLAG, Number(message.leased));
      return [message.data];
    case 'exchange':
      begin(header, at, EXCHANGE, message, message.request);
      header.setUint32(at + GENERATION, message.generation, true);
      header.setUint32(at + LENGTH, message.asks.length, true);
      return encodeEntries(message.asks);
    case 'exchanged':
      begin(header, at, EXCHANGED, message, message.request);
      header.setUint8(at + FLAG, message.contested ? 1 : 0);
      header.setUint32(at + LENGTH, message.answers.length, true);
      return encodeEntries(message.answers);
    default: {
      const runs = message.type === 'pulled' ? message.runs : undefined;
      const described = runs ? { ...message, runs: runs.map((run) => ({ ...run, data: undefined })) } : message;
      const json = Buffer.from(JSON.stringify(described));
      header.setUint8(at + TYPE, JSON_FRAME);
      header.setUint32(at + LENGTH, json.length, true);
      return [json, ...(runs?.flatMap((run) => run.data ?? []) ?? [])];
    }
  }
}

function whole(value: number): number {
  if (!Number.isSafeInteger(value) || value < 0) throw malformed(`${value} is not a count`);
  return value;
}

function decode(header: DataView, body: Buffer): Message {
  const type = header.getUint8(TYPE);
  const length = header.getUint32(LENGTH, true);
  if (type === JSON_FRAME) return decodeJson(body.subarray(0, length), body.subarray(length));
  const chunk = whole(header.getFloat64(CHUNK, true));
  const number = whole(header.getFloat64(NUMBER, true));
  const committed = whole(header.getFloat64(COMMITTED, true));
  const epoch = header.getUint32(EPOCH, true);
  const generation = header.getUint32(GENERATION, true);
  const offset = header.getUint32(OFFSET, true);
  const flag = header.getUint8(FLAG) === 1;
  switch (type) {
    case PREWRITE: {
      const data = body.length > 0 ? body : undefined;
      if (data && data.length !== length) throw malformed(`a write of ${length} bytes carries ${data.length}`);
      return {
        type: 'prewrite',
        chunk,
        epoch,
        generation,
        committed,
        sequence: number,
        timestamp: whole(header.getFloat64(TIMESTAMP, true)),
        hops: header.getUint8(HOPS),
        forwarded: flag,
        offset,
        length,
        data,
      };
    }
    case COMMIT:
      return { type: 'commit', chunk, epoch, generation, committed };
    case READ:
      return { type: 'read', chunk, epoch, generation, committed, request: number, offset, length };
    case ACK: {
      const voids = body.length > 0 ? decodeCounts(body) : NOTHING;
      return { type: 'ack', chunk, epoch, held: number, voids, contested: flag || undefined };
    }
    case DATA:
      return { type: 'data', chunk, epoch, request: number, leased: flag, data: body };
    case EXCHANGE:
      return { type: 'exchange', chunk, epoch, generation, request: number, asks: decodeAsks(body, length) };
    case EXCHANGED: {
      const answers = decodeAnswers(body, length);
      return { type: 'exchanged', chunk, epoch, request: number, answers, contested: flag || undefined };
    }
    default:
      throw malformed(`there is no type ${type}`);
  }
}

function decodeCounts(body: Buffer): number[] {
  if (body.length % 8 !== 0) throw malformed(`${body.length} bytes are not a list of counts`);
  return Array.from({ length: body.length / 8 }, (_, i) => whole(body.readDoubleLE(i * 8)));
}

function decodeJson(json: Buffer, payload: Buffer): Message {
  let value: unknown;
  try {
    value = JSON.parse(json.toString());
  } catch {
    throw malformed('its body is not JSON');
  }
  const { data: message, error } = jsonMessage.safeParse(value);
  if (error) throw malformed(`${error.issues[0]?.path.join('.')}: ${error.issues[0]?.message}`);
  return message.type === 'pulled' ? withPayload(message, payload) : message;
}

function withPayload(message: Pulled, payload: Buffer): Pulled {
  let at = 0;
  for (const run of message.runs) if (run.kind === 'data') run.data = payload.subarray(at, (at += run.length));
  if (at !== payload.length) throw malformed(`runs of ${at} bytes carry ${payload.length}`);
  return message;
}

export const codec: Codec<Message> = {
  encode,
  decode,
  surrenders: ({ type }) => type === 'data' || type === 'prewrite',
  lends: (header, bytes) => header.getUint8(TYPE) === PREWRITE && isLent(header.getUint8(HOPS), bytes),
  readBytes: (message) =>
    message.type === 'read' ? message.length : message.type === 'data' ? message.data.length : 0,
};
