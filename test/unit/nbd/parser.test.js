import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { connectNbd } from '../../../src/nbd/client.js';
import * as nbd from './rig.js';
import { be, bytes, FLUSH, go, option, RawClient, READ, request, serve, tick, TRIM, WRITE, ZEROES } from './rig.js';

const SEED = 20_809;
const AREA = 1024 * 512;

const operation = fc.record({
  command: fc.constantFrom(READ, WRITE, WRITE, TRIM, ZEROES, FLUSH, 42),
  sector: fc.nat(500),
  sectors: fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 500 })),
  skew: fc.constantFrom(0, 0, 0, 0, 3),
});
const script = fc.array(operation, { minLength: 1, maxLength: 12 }).map((operations) =>
  operations.map(({ command, sector, sectors, skew }, i) => {
    const [offset, length] = command === FLUSH ? [0, 0] : [sector * 512, sectors * 512 + skew];
    const data = command === WRITE ? Buffer.alloc(length, `${i}:${sector}:${sectors};`) : '';
    return { command, cookie: BigInt(i), offset, length, data };
  }),
);
const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 30 }), fc.integer({ min: 1, max: 100_000 })), {
  maxLength: 60,
  size: 'max',
});

const opening = (structured) => bytes(be(4, 3), structured ? option(8) : '', go('a'));

/** The server shares this event loop, so it reads each part before the next is sent. */
async function sendInParts(client, data, lengths) {
  let at = 0;
  for (const length of lengths) {
    client.send(data.subarray(at, (at += length)));
    await tick();
  }
  client.send(data.subarray(at));
}

test('the answers do not depend on how the bytes are split', async () => {
  const { path, a } = await serve();
  const model = Buffer.alloc(AREA);
  const expected = ({ command, offset, length, data }) => {
    if (command === 42 || length % 512) return { errno: 22 };
    if (command === READ) return { errno: 0, text: model.toString('latin1', offset, offset + length) };
    model.fill(command === WRITE ? data : 0, offset, offset + length);
    return { errno: 0 };
  };
  const property = fc.asyncProperty(fc.boolean(), script, cuts, async (structured, requests, lengths) => {
    const client = await RawClient.connect(path);
    await sendInParts(client, bytes(opening(structured), ...requests.map(request)), lengths);
    if (structured) await client.ask('');
    await client.ask('');
    const answers = await client.answers(requests);
    client.socket.destroy();
    expect(answers.map(({ errno, data }) => ({ errno, text: data?.toString('latin1') }))).toEqual(
      requests.map(expected),
    );
    expect(a.bytes.subarray(0, AREA).equals(model)).toBe(true);
  });
  await fc.assert(property, { seed: SEED, numRuns: 150 });
});

test('damaged and truncated input never reaches a device out of bounds, leaks a handle or harms a neighbour', async () => {
  const { path, a, b } = await serve();
  const neighbour = await connectNbd(path, 'b');
  const mark = Buffer.alloc(4096, 'neighbour');
  await neighbour.write(0, mark);
  const messages = [
    be(4, 3),
    option(3),
    option(8),
    nbd.selectAllocation('a'),
    go('a'),
    request({ command: WRITE, length: 512, data: Buffer.alloc(512, 1) }),
    ...[READ, TRIM, nbd.STATUS, ZEROES].map((command) => request({ command, offset: 4096, length: 4096 })),
  ];
  const damage = fc.array(fc.tuple(fc.nat(messages.length - 1), fc.nat(60), fc.nat(255)), { maxLength: 4 });
  const property = fc.asyncProperty(damage, fc.nat(1600), fc.uint8Array(), async (edits, keep, garbage) => {
    const damaged = messages.map((message) => Buffer.from(message));
    for (const [index, at, value] of edits) damaged[index][at % Math.min(60, damaged[index].length)] = value;
    const client = new RawClient(path);
    client.socket.end(bytes(bytes(...damaged).subarray(0, keep), garbage));
    await client.rest();
    expect((await neighbour.read(0, 4096)).equals(mark)).toBe(true);
    expect(a.breaches).toEqual([]);
  });
  await fc.assert(property, { seed: SEED, numRuns: 500 });
  expect(a.bytes[0]).toBe(1);
  await vi.waitFor(() => expect([a.handles, b.handles]).toEqual([0, 1]), 20_000);
});
