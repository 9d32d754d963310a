// Real sockets and the real kernel.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { descriptorOf, sendAtOnce } from '../../../src/net/direct.js';
import { sendBufferOf, setSendBuffer, unreadBytesOf } from '../../../src/net/send-buffer.js';
import { WIDE, WideSockets } from '../../../src/nbd/wide-sockets.js';
import { MiB, RawClient, READ, scratch, serve, until } from './rig.js';

/** What this machine grants a wide socket. */
const GRANTED = Math.min(WIDE.bytes, 2 * Number(readFileSync('/proc/sys/net/core/wmem_max', 'utf8')));
const USUAL = 100_000;

const sizeOf = ({ socket }) => sendBufferOf(descriptorOf(socket));
/** Returns how many bytes of a MiB the kernel took. */
const flood = ({ socket }) => MiB - Buffer.concat(sendAtOnce(socket, [Buffer.alloc(MiB)])).length;

/** Connections whose clients read nothing until they are resumed. */
async function rig(count) {
  const path = join(scratch(), 'socket');
  const server = createServer().listen(path);
  await once(server, 'listening');
  const pairs = [];
  while (pairs.length < count) {
    const client = connect(path).pause();
    const [socket] = await once(server, 'connection');
    setSendBuffer(descriptorOf(socket), USUAL);
    pairs.push({ socket, client });
  }
  server.close();
  onTestFinished(() => pairs.forEach(({ socket, client }) => [socket.destroy(), client.destroy()]));
  const sockets = new WideSockets();
  return { pairs, widen: (pair) => (sockets.widen(pair.socket), sizeOf(pair)) };
}

test('a wide socket takes a whole transfer at once, or as much as the system allows', async () => {
  const { pairs, widen } = await rig(2);
  expect(widen(pairs[0])).toBe(GRANTED);
  expect(flood(pairs[0])).toBeGreaterThanOrEqual(GRANTED === WIDE.bytes ? MiB : 0.9 * GRANTED);
  expect(flood(pairs[1])).toBeLessThan(2 * USUAL);
});

test('the socket that was wanted longest ago makes way, and gets its old size back', async () => {
  const { pairs, widen } = await rig(WIDE.sockets + 1);
  for (const pair of [...pairs.slice(0, -1), pairs[0], pairs.at(-1)]) widen(pair);
  expect(pairs.map(sizeOf)).toEqual(pairs.map((_, n) => (n === 1 ? USUAL : GRANTED)));
});

test('clients that do not read keep their places, until they read or close', async () => {
  const { pairs, widen } = await rig(WIDE.sockets + 2);
  const [first, second, ...stuck] = pairs;
  for (const pair of stuck) [widen(pair), flood(pair)];
  /** A try looks at one other socket. */
  const afterTries = (pair) => stuck.map(() => widen(pair)).at(-1);
  expect(afterTries(first)).toBe(USUAL);

  stuck[3].client.resume();
  await until(() => unreadBytesOf(descriptorOf(stuck[3].socket)) === 0);
  expect([afterTries(first), sizeOf(stuck[3])]).toEqual([GRANTED, USUAL]);
  flood(first);
  expect(afterTries(second)).toBe(USUAL);

  stuck[5].socket.destroy();
  expect(afterTries(second)).toBe(GRANTED);
});

test('the NBD server widens sockets for large replies only, and no more than its limit', async () => {
  const wideCount = () => readdirSync('/proc/self/fd').filter((fd) => sendBufferOf(Number(fd)) === GRANTED).length;
  const before = wideCount();
  const { path, a } = await serve();
  a.bytes.fill('ashlar');
  const clients = await Promise.all(Array.from({ length: WIDE.sockets + 4 }, () => RawClient.open(path, 'a')));
  for (const [length, count] of [
    [4096, 0],
    [MiB, WIDE.sockets],
  ]) {
    const answers = await Promise.all(clients.map((client) => client.call({ command: READ, length })));
    for (const { data } of answers) expect(data.equals(a.bytes.subarray(0, length))).toBe(true);
    expect(wideCount() - before).toBe(count);
  }
});
