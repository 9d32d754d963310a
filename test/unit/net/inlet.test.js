// Real sockets, whose bytes are taken now by the event loop and now past it.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { KiB } from '../../../src/base/geometry.js';
import { nodeLoop } from '../../../src/base/loop.js';
import { poller } from '../../../src/base/poller.js';
import { Inlet } from '../../../src/net/inlet.js';

/** In turns or tries. */
const PATIENCE = 1e6;

/** `spaces` are the sizes, in turn, of the room that the destination offers. Each is used once. */
async function rig(spaces = [64 * KiB]) {
  const server = createServer({ noDelay: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const it = { parts: [], bytes: 0, wanted: true };
  let space;
  const inlet = new Inlet((onread) => connect({ host: '127.0.0.1', port: server.address().port, onread }), {
    space: () => (space ??= Buffer.alloc(spaces[it.parts.length % spaces.length])),
    filled(count) {
      it.parts.push(space.subarray(0, count));
      it.bytes += count;
      space = undefined;
      return it.wanted;
    },
  });
  const [[peer]] = await Promise.all([once(server, 'connection'), once(inlet.socket, 'connect')]);
  server.close();
  // The test polls by itself, and is always in a hurry.
  const mocks = [vi.spyOn(poller, 'expect').mockReturnValue(), vi.spyOn(performance, 'now').mockReturnValue(0)];
  onTestFinished(() => [peer.destroy(), inlet.socket.destroy(), mocks.forEach((mock) => mock.mockRestore())]);
  const reach = async (bytes) => {
    for (let turn = 0; turn < PATIENCE && it.bytes < bytes; turn++) await nextTurn();
    expect(it.bytes).toBe(bytes);
  };
  /** From here on, the poller may take its input. */
  const watch = async () => {
    inlet.expect();
    inlet.expect();
    peer.write('w');
    await reach(it.bytes + 1);
  };
  const poll = () => {
    let count = 0;
    for (let tries = 0; tries < PATIENCE && count === 0; tries++) count = inlet.take();
    expect(count).toBeGreaterThan(0);
    inlet.deliver(count);
  };
  return { it, inlet, peer, reach, watch, poll };
}

test('bytes arrive whole and in order, whichever way each is taken', async () => {
  const size = fc.oneof(fc.integer({ min: 1, max: 100 }), fc.integer({ min: 1, max: 50 * KiB }));
  const steps = fc.array(fc.record({ size, expected: fc.boolean(), polled: fc.boolean() }), { minLength: 10 });
  let polledBytes = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(size, { minLength: 1 }), steps, async (spaces, steps) => {
      const { it, inlet, peer, reach } = await rig(spaces.map((space) => space + 50));
      let sent = Buffer.alloc(0);
      for (const { size, expected, polled } of steps) {
        if (expected) inlet.expect();
        const bytes = randomBytes(size);
        sent = Buffer.concat([sent, bytes]);
        peer.write(bytes);
        const count = polled ? inlet.take() : 0;
        polledBytes += count;
        if (count > 0) inlet.deliver(count);
        await reach(sent.length);
      }
      expect(Buffer.concat(it.parts).equals(sent)).toBe(true);
    }),
    { seed: 1, numRuns: 60, endOnFailure: true },
  );
  expect(polledBytes).toBeGreaterThan(0);
});

test('a destination that is full pauses the socket, and nothing is taken until it resumes', async () => {
  const { it, inlet, peer, reach, watch, poll } = await rig();
  await watch();
  it.wanted = false;
  peer.write('a');
  poll();
  await new Promise((resolve) => peer.write('b', resolve));
  for (let turn = 0; turn < 10; turn++) await nextTurn();
  expect([inlet.take(), it.bytes]).toEqual([0, 2]);
  inlet.socket.resume();
  await reach(3);
  expect(Buffer.concat(it.parts).toString()).toBe('wab');
});

test.each(['end', 'resetAndDestroy'])("the peer's %s is left for the event loop", async (how) => {
  const { inlet, peer, watch } = await rig();
  await watch();
  const closed = new Promise((resolve) => inlet.socket.on('error', () => {}).once('close', resolve));
  peer[how]();
  expect(inlet.take()).toBe(0);
  await closed;
  expect(inlet.take()).toBe(0);
});

test("input for a socket counts as the event loop's", async () => {
  const { peer, watch } = await rig();
  await watch();
  await expect.poll(() => nodeLoop.hasInput()).toBe(false);
  await nextTurn();
  peer.write('a');
  let tries = PATIENCE;
  while (!nodeLoop.hasInput() && tries > 0) tries--;
  expect(tries).toBeGreaterThan(0);
});
