// Real sockets and the real kernel. Only the kernel's refusals are staged.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { AioContext } from '../../../src/base/aio-context.js';
import { KiB } from '../../../src/base/geometry.js';
import { descriptorOf } from '../../../src/net/direct.js';
import { sharedSwitchboard } from '../../../src/net/switchboard.js';
import { Stream } from '../../../src/nbd/stream.js';
import { CROWD, FOLLOWER_BYTES, SALVO, Volley } from '../../../src/nbd/volley.js';
import { MiB, scratch, tick, until } from './rig.js';

const kernel = AioContext.open(SALVO.sockets);

/** The gateway's end of a connection, and a client that keeps what it is sent. */
class Pair {
  sent = [];
  received = [];
  /** Bytes that have been sent, and not reported as gone. */
  owed = 0;

  constructor(stream, client) {
    Object.assign(this, { stream, client });
    stream.outbox.onSent = (cost) => (this.owed -= cost);
    client.on('data', (data) => this.received.push(data)).on('error', () => {});
  }

  send(length, how = 'send') {
    const part = randomBytes(length);
    this.sent.push(Buffer.from(part));
    this.owed += length;
    this.stream.outbox[how](part, length);
  }

  async expectAllToArrive() {
    const sent = Buffer.concat(this.sent);
    await until(() => this.owed <= 0 && Buffer.concat(this.received).length >= sent.length);
    expect(this.owed).toBe(0);
    expect(Buffer.concat(this.received).equals(sent)).toBe(true);
  }
}

/** `calls` has the number of sockets in each system call. The kernel is given `accept(number)` of them. */
async function rig(count, { accept = (sockets) => sockets, hasContext = true, tcp = false, hasBoard = true } = {}) {
  const calls = [];
  const context = {
    submit(blocks, sockets) {
      calls.push(sockets);
      const accepted = accept(sockets);
      return accepted > 0 ? kernel.submit(blocks, accepted) : -1;
    },
    collect: (...args) => kernel.collect(...args),
  };
  const board = hasBoard ? sharedSwitchboard() : undefined;
  const volley = new Volley(board, () => (hasContext ? context : undefined));
  const place = tcp ? { host: '127.0.0.1', port: 0 } : { path: join(scratch(), 'socket') };
  const server = createServer({ pauseOnConnect: true }).listen(place);
  await once(server, 'listening');
  const pairs = [];
  while (pairs.length < count) {
    const client = connect({ ...place, port: server.address().port });
    const [accepted] = await once(server, 'connection');
    pairs.push(new Pair(new Stream(accepted, volley, board), client));
  }
  server.close();
  onTestFinished(() => pairs.forEach(({ stream, client }) => [stream.socket.destroy(), client.destroy()]));
  /** Each sends that much. Resolves to the turn's calls. */
  const turn = async (senders, length = 100, how = 'send') => {
    for (const pair of senders) pair.send(length, how);
    await tick();
    return calls.splice(0);
  };
  return { pairs, turn };
}

const expectAllToArrive = (pairs) => Promise.all(pairs.map((pair) => pair.expectAllToArrive()));

test('all but the leader are sent their replies in one call, and in a crowd all are', async () => {
  const { pairs, turn } = await rig(CROWD.followers + 1);
  const few = pairs.slice(1);
  expect(await turn(few)).toEqual([few.length - 1]);
  expect(await turn(pairs)).toEqual([pairs.length - 1]);
  expect(await turn(pairs)).toEqual([pairs.length]);
  for (let n = 0; n < CROWD.turns; n++) expect(await turn(pairs.slice(-2))).toEqual([2]);
  expect(await turn(pairs.slice(-2))).toEqual([]);
  await expectAllToArrive(pairs);
});

test('a call takes only so many sockets and bytes, and no large reply', async () => {
  const { pairs, turn } = await rig(SALVO.sockets + 3);
  expect(await turn(pairs)).toEqual([SALVO.sockets, 2]);
  const fit = SALVO.bytes / FOLLOWER_BYTES;
  expect(await turn(pairs.slice(0, fit + 1), FOLLOWER_BYTES)).toEqual([fit, 1]);
  expect(await turn(pairs.slice(0, fit), FOLLOWER_BYTES + 1)).toEqual([]);
  await expectAllToArrive(pairs);
});

test.each([
  ['has no queue to give', { hasContext: false }],
  ['has no epoll', { hasBoard: false }],
  ['refuses the call', { accept: () => 0 }],
  ['takes only a part of the call', { accept: (sockets) => sockets - 2 }],
])('every reply arrives once if the kernel %s', async (_, options) => {
  const { pairs, turn } = await rig(6, options);
  for (let n = 0; n < 3; n++) await turn(pairs);
  await expectAllToArrive(pairs);
});

// With its default buffer, a Unix socket takes all of a small reply or none. TCP takes a part.
test.each([false, true])('a client that does not read holds up no other, and later gets all (TCP: %s)', async (tcp) => {
  const { pairs, turn } = await rig(5, { tcp });
  const [stuck, ...others] = pairs.toReversed();
  stuck.client.pause();
  while (stuck.owed < MiB) await turn(pairs, FOLLOWER_BYTES - 1);
  await expectAllToArrive(others);
  stuck.client.resume();
  await turn(pairs);
  await expectAllToArrive(pairs);
});

test("a client that has gone is closed, and its replies' memory is released", async () => {
  const { pairs, turn } = await rig(5);
  const [gone] = pairs.splice(2, 1);
  gone.client.destroy();
  expect(await turn([...pairs, gone])).toEqual([4]);
  await until(() => gone.stream.socket.destroyed && gone.owed === 0);
  await expectAllToArrive(pairs);
});

test('a reply for a socket that has closed does not reach the next to have its descriptor', async () => {
  const { pairs } = await rig(5);
  const closed = pairs.pop();
  const descriptor = descriptorOf(closed.stream.socket);
  const path = join(scratch(), 'socket');
  const strangers = [];
  const server = createServer((peer) => strangers.push(peer.toArray())).listen(path);
  onTestFinished(() => server.close());

  for (const pair of [...pairs, closed]) pair.send(100);
  closed.stream.socket.destroy();
  const heirs = [];
  while (heirs.length < 50 && !heirs.some((heir) => descriptorOf(heir) === descriptor)) heirs.push(connect(path));
  expect(heirs.map(descriptorOf)).toContain(descriptor);
  await expectAllToArrive(pairs);
  for (const heir of heirs) heir.end();
  await until(() => strangers.length === heirs.length);
  expect((await Promise.all(strangers)).flat()).toEqual([]);
  expect(closed.owed).toBe(0);
});

test.each([
  [true, 2],
  [false, 0],
])('in a crowd, the next requests are taken with the volley, given a switchboard: %s', async (hasBoard, early) => {
  const { pairs, turn } = await rig(CROWD.followers + 2, { hasBoard });
  const [first, { stream, client }] = pairs;
  await turn(pairs);
  // Between the input of one socket and the end of the turn, the event loop does not look for more.
  const taken = new Promise((resolve) => {
    first.stream.onInput = () => {
      for (const pair of pairs) pair.send(100);
      client.write('ab');
      setImmediate(() => resolve(stream.available));
    };
  });
  first.client.write('.');
  expect(await taken).toBe(early);
  expect(String(await stream.take(2))).toBe('ab');
});

test('whoever sends what and when, each client gets its own bytes, once and in order', async () => {
  const { pairs } = await rig(8, { accept: (sockets) => (sockets % 5 === 0 ? 2 : sockets) });
  const length = fc.oneof(fc.integer({ min: 1, max: 5 * KiB }), fc.integer({ min: 1, max: 3 * FOLLOWER_BYTES }));
  const who = fc.constantFrom(...pairs.keys());
  const reply = fc.record({ who, length, how: fc.constantFrom('send', 'surrender') });
  /** An `echo` is sent from inside the report of another's reply, as when that makes room for a waiting request. */
  const turn = fc.record({ replies: fc.array(reply, { size: 'medium', maxLength: 20 }), echoes: fc.array(reply), who });
  let echoes = [];
  for (const pair of pairs) {
    const { onSent } = pair.stream.outbox;
    pair.stream.outbox.onSent = (cost) => {
      onSent(cost);
      const echo = echoes.pop();
      if (echo) pairs[echo.who].send(echo.length, echo.how);
    };
  }
  await fc.assert(
    fc.asyncProperty(fc.array(turn), async (turns) => {
      for (const turn of turns) {
        echoes = [...turn.echoes];
        pairs[turn.who].client.pause();
        for (const { who, length, how } of turn.replies) pairs[who].send(length, how);
        await tick();
      }
      echoes = [];
      for (const { client } of pairs) client.resume();
      await expectAllToArrive(pairs);
      for (const pair of pairs) pair.sent.length = pair.received.length = 0;
    }),
    { seed: 1, numRuns: 60, endOnFailure: true },
  );
});
