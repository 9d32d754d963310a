import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AshlarError } from '../../../src/base/errors.js';
import { FrameParser, HEADER_BYTES, hello, MAX_BODY_BYTES } from '../../../src/net/frames.js';
import { FrameReader } from '../../../src/net/reader.js';
import { kept } from '../../../src/protocol/mirror/messages.js';
import { codec } from '../../../src/protocol/wire.js';

const RUNS = { seed: 1, numRuns: 300 };

const count = fc.maxSafeNat();
const word = fc.nat({ max: 2 ** 32 - 1 });
const payload = fc
  .tuple(
    fc.oneof(fc.integer({ min: 1, max: 5000 }), fc.integer({ min: 16_000, max: 140_000 })),
    fc.string({ minLength: 1 }),
  )
  .map(([length, fill]) => Buffer.alloc(length, fill));
const of = (type, fields) =>
  fc.record({ type: fc.constant(type), chunk: count, epoch: word, ...fields }, { noNullPrototype: true });
const request = { generation: word, committed: count };
const contested = fc.constantFrom(true, undefined);
const route = { timestamp: count, hops: fc.oneof(fc.constant(0), fc.nat({ max: 255 })), forwarded: fc.boolean() };

const message = fc.oneof(
  of('prewrite', { ...request, sequence: count, ...route, offset: word, data: payload }).map((m) => ({
    ...m,
    length: m.data.length,
  })),
  of('prewrite', { ...request, sequence: count, ...route, offset: word, length: word, data: fc.constant(undefined) }),
  of('commit', request),
  of('read', { ...request, request: count, offset: word, length: word }),
  of('ack', { held: count, voids: fc.array(count), contested }),
  of('exchanged', { request: count, answers: fc.constant([]), contested }),
  of('data', { request: count, leased: fc.boolean(), data: payload }),
  of('probe', { ...request, request: count, sent: count }),
  of('pulled', {
    request: count,
    next: count,
    busy: fc.boolean(),
    runs: fc.array(
      fc.oneof(
        payload.map((data) => ({ kind: 'data', offset: 0, length: data.length, stamp: 3, data })),
        word.map((length) => ({ kind: 'zero', offset: 4096, length, stamp: 0 })),
      ),
      { maxLength: 3 },
    ),
  }),
  fc.string({ unit: 'grapheme' }).map((reason) => ({ type: 'rejected', reason })),
);
const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 60 }), fc.integer({ min: 1, max: 100_000 })), {
  minLength: 1,
});

function frame(content) {
  const header = Buffer.alloc(HEADER_BYTES);
  const body = Buffer.concat(codec.encode(content, new DataView(header.buffer, header.byteOffset), 0));
  header.writeUInt32LE(body.length);
  return Buffer.concat([header, body]);
}

function jsonFrame(text) {
  const header = frame({ type: 'ping' }).subarray(0, HEADER_BYTES);
  for (const at of [0, HEADER_BYTES - 4]) header.writeUInt32LE(text.length, at);
  return Buffer.concat([header, Buffer.from(text)]);
}

/** Feeds the bytes as a socket would, in reads of the given sizes. */
function parse(bytes, sizes = [Infinity]) {
  const messages = [];
  const message = (m) => messages.push(m.type === 'prewrite' ? kept(m) : m);
  const reader = new FrameReader(new FrameParser('me', codec, { greeted() {}, pinged() {}, message }));
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const copied = bytes.copy(reader.space(), 0, at, Math.min(bytes.length, at + (sizes[turn] ?? 70_000)));
    at += copied;
    reader.filled(copied);
  }
  return messages;
}

const greeted = (...frames) => Buffer.concat([hello('me'), ...frames]);
const comparable = (messages) =>
  JSON.parse(
    JSON.stringify(messages, function (key, value) {
      return Buffer.isBuffer(this[key]) ? this[key].toString('base64') : value;
    }),
  );

test('messages arrive unchanged however the stream is cut', () => {
  fc.assert(
    fc.property(fc.array(message, { maxLength: 6 }), cuts, (messages, sizes) => {
      expect(comparable(parse(greeted(...messages.map(frame)), sizes))).toEqual(comparable(messages));
    }),
    { ...RUNS, numRuns: 100 },
  );
});

test('only the data of a write that goes no further stays where the next bytes come', () => {
  const about = { chunk: 1, epoch: 1, data: Buffer.alloc(4096, 1) };
  const write = { type: 'prewrite', ...about, generation: 1, committed: 0, sequence: 1, timestamp: 0, length: 4096 };
  const sent = [
    { ...write, hops: 0 },
    { ...write, hops: 1 },
    { type: 'data', ...about, request: 1 },
  ];
  const bodies = [];
  const reader = new FrameReader(new FrameParser('me', codec, { greeted() {}, message: (m) => bodies.push(m.data) }));
  reader.filled(greeted(...sent.map(frame)).copy(reader.space()));
  reader.space().fill(2);
  expect(bodies.map((body) => body[0])).toEqual([2, 1, 1]);
});

test('a damaged stream is parsed or refused with a reason, and never throws anything else', () => {
  let refused = 0;
  const damage = fc.array(fc.tuple(fc.nat({ max: 300 }), fc.nat({ max: 255 })), { minLength: 1, maxLength: 8 });
  fc.assert(
    fc.property(fc.array(message, { minLength: 1, maxLength: 3 }), damage, (messages, bytes) => {
      const stream = greeted(...messages.map(frame));
      for (const [at, value] of bytes) stream[at % stream.length] = value;
      try {
        parse(stream);
      } catch (error) {
        expect(error).toBeInstanceOf(AshlarError);
        refused++;
      }
    }),
    RUNS,
  );
  expect(refused).toBeGreaterThan(RUNS.numRuns / 10);
});

test('JSON of any other shape is refused', () => {
  fc.assert(
    fc.property(
      fc.jsonValue(),
      fc.constantFrom('seal', 'server-beat', 'pulled', 'fetch', 'nonsense'),
      (value, type) => {
        const text = JSON.stringify({ type, value }).replace(/[^ -~]/g, '?');
        expect(() => parse(greeted(jsonFrame(text)))).toThrow(/malformed frame/);
      },
    ),
    RUNS,
  );
});

test('an oversized frame is refused from its header alone', () => {
  const header = frame({ type: 'ping' }).subarray(0, HEADER_BYTES);
  header.writeUInt32LE(MAX_BODY_BYTES + 1);
  expect(() => parse(greeted(header))).toThrow(/over the limit of 4194304/);
});

test('the handshake names the protocol, its version and the process that was dialed', () => {
  expect(() => parse(Buffer.from('GET / HTTP/1.1\r\n'.repeat(4)))).toThrow(/does not speak Ashlar/);
  expect(() => parse(hello('another'))).toThrow(/wants "another", not me/);
  const newer = hello('me');
  newer.writeUInt16LE(2, 6);
  expect(() => parse(newer)).toThrow(/wire version 2, not 1/);
});
