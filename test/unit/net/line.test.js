// Real sockets, read through the process's switchboard.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { KiB } from '../../../src/base/geometry.js';
import { descriptorOf } from '../../../src/net/direct.js';
import { Line, READS_IN_A_ROW } from '../../../src/net/line.js';
import { sharedSwitchboard, SWEEP } from '../../../src/net/switchboard.js';
import { scratch, tick, until } from '../nbd/rig.js';

const board = sharedSwitchboard();

/** One end of a connection, which keeps what its line brings. `sizes` are those of the spaces that it offers in turn. */
class Listener {
  parts = [];
  wanted = true;
  onInput = () => {};

  constructor(accepted, client, { sizes = [64 * KiB], switchboard = board }) {
    this.client = client.on('error', () => {});
    this.spaces = sizes.map((size) => Buffer.allocUnsafeSlow(size));
    this.socket = accepted.on('error', (error) => (this.error = error)).on('end', () => (this.ended = true));
    this.line = new Line(switchboard, accepted, this);
  }

  get bytes() {
    return Buffer.concat(this.parts);
  }

  space() {
    return this.spaces[this.parts.length % this.spaces.length];
  }

  filled(count) {
    this.parts.push(Buffer.from(this.space().subarray(0, count)));
    this.onInput();
    return this.wanted;
  }
}

async function rig(count, options = {}) {
  const path = join(scratch(), 'socket');
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true }).listen(path);
  const listeners = [];
  onTestFinished(() => listeners.forEach(({ socket, client }) => [socket.destroy(), client.destroy()]));
  while (listeners.length < count) {
    const client = connect({ path, allowHalfOpen: true });
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    listeners.push(new Listener(accepted, client, options));
  }
  server.close();
  return listeners;
}

test('bytes arrive whole, in order and before the end, however they are taken or paused', async () => {
  const size = fc.oneof(fc.integer({ min: 1, max: 100 }), fc.integer({ min: 1, max: 50 * KiB }));
  const step = fc.record({ size, how: fc.constantFrom('loop', 'sweep', 'poll', 'later'), wanted: fc.boolean() });
  await fc.assert(
    fc.asyncProperty(fc.array(size, { minLength: 1 }), fc.array(step, { minLength: 8 }), async (sizes, steps) => {
      const [it] = await rig(1, { sizes: sizes.map((each) => each + 200) });
      const sent = steps.map(({ size }) => randomBytes(size));
      for (const [n, { how, wanted }] of steps.entries()) {
        it.wanted = wanted;
        if (wanted) it.line.resume();
        it.client.write(sent[n]);
        if (how === 'loop') await tick();
        if (how === 'sweep') board.sweep();
        const count = how === 'poll' ? it.line.take() : 0;
        if (count > 0) it.line.deliver(count);
      }
      it.client.end();
      it.wanted = true;
      it.line.resume();
      await until(() => it.ended);
      expect(it.bytes.equals(Buffer.concat(sent))).toBe(true);
    }),
    { seed: 1, numRuns: 40, endOnFailure: true },
  );
});

test('a paused line takes nothing, not even its end, and can still be written to after that', async () => {
  const [it] = await rig(1);
  it.wanted = false;
  it.client.write('a');
  await until(() => it.parts.length === 1);
  await new Promise((resolve) => it.client.end('b', resolve));
  await tick();
  board.sweep();
  expect([it.line.take(), String(it.bytes), it.ended]).toEqual([0, 'a', undefined]);
  it.wanted = true;
  it.line.resume();
  await until(() => it.ended);
  expect(String(it.bytes)).toBe('ab');
  it.socket.end('reply');
  expect(String(await it.client.toArray())).toBe('reply');
});

test('a peer that dies with a reply unread closes the socket, with the cause', async () => {
  const [it] = await rig(1);
  it.socket.write('reply');
  it.client.destroy();
  await until(() => it.error);
  expect([it.error.message, it.line.descriptor]).toEqual(['cannot read the socket: ECONNRESET', -1]);
});

test('a socket that the kernel will not watch is closed', async () => {
  const [it] = await rig(1, { switchboard: { add: () => board.add({ descriptor: -1 }) } });
  await until(() => it.error);
  expect(it.error.message).toBe('cannot watch the socket: EBADF');
});

test('a socket that is closed during a sweep does not read from the next to have its descriptor', async () => {
  const [first, closed] = await rig(2);
  const { descriptor } = closed.line;
  const path = join(scratch(), 'socket');
  const server = createServer((peer) => peer.end('for the heir')).listen(path);
  onTestFinished(() => server.close());
  const heirs = [];
  first.onInput = () => {
    closed.socket.destroy();
    while (heirs.length < 50 && !heirs.some((heir) => descriptorOf(heir) === descriptor)) heirs.push(connect(path));
  };
  for (const { client } of [first, closed]) client.write('x');
  board.sweep();
  expect(heirs.map(descriptorOf)).toContain(descriptor);
  closed.line.resume();
  for (const heir of heirs) heir.pause();
  await tick();
  await tick();
  expect(closed.line.take()).toBe(0);
  expect((await Promise.all(heirs.map((heir) => heir.toArray()))).map(String)).toEqual(heirs.map(() => 'for the heir'));
  expect(closed.parts).toEqual([]);
});

test('floods, however many, keep no socket from its turn', async () => {
  const all = await rig(SWEEP + 10, { sizes: [1] });
  for (const { client } of all) client.write(Buffer.alloc(10 * READS_IN_A_ROW));
  board.sweep();
  expect(all.filter(({ parts }) => parts.length === READS_IN_A_ROW)).toHaveLength(SWEEP);
  board.sweep();
  expect(Math.min(...all.map(({ parts }) => parts.length))).toBe(READS_IN_A_ROW);
});
