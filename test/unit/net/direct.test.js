import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { PlainChannel } from '../../../src/net/channel.js';
import { sendAtOnce } from '../../../src/net/direct.js';

const SINK = { space: () => Buffer.alloc(16), filled() {} };

async function pair() {
  const server = createServer({ pauseOnConnect: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  const channel = new PlainChannel((onread) => connect({ host: '127.0.0.1', port, onread }), SINK);
  onTestFinished(() => [channel.socket.destroy(), server.close()]);
  return { channel, accepted: once(server, 'connection').then(([peer]) => peer) };
}

test('bytes keep their order from before the connection, through a full socket, to after it has drained', async () => {
  const { channel, accepted } = await pair();
  const [sent, left] = [[], []];
  const write = (...lengths) => {
    const parts = lengths.map((length) => randomBytes(length));
    const nth = sent.push(Buffer.concat(parts));
    // Its memory is then used again.
    channel.write(parts, () => (left.push(nth), parts.forEach((part) => part.fill(0))));
  };
  write(5);
  const peer = await accepted;
  await expect.poll(() => left).toEqual([1]);
  write(0, 7, 0);
  expect(left).toEqual([1, 2]);
  write(...Array(2000).fill(3));
  while (channel.queuedBytes === 0) write(56, 999_999, 56);
  write(11);
  expect(left).not.toContain(sent.length);

  const received = peer.toArray();
  await expect.poll(() => left.length, { timeout: 30_000 }).toBe(sent.length);
  write(13);
  channel.socket.end();
  expect(Buffer.concat(await received).equals(Buffer.concat(sent))).toBe(true);
});

test('a closed socket takes nothing, and a broken one reports its error', async () => {
  const { channel, accepted } = await pair();
  const failed = once(channel.socket, 'error');
  await once(channel.socket, 'connect');
  channel.socket.pause();
  (await accepted).resetAndDestroy();
  const writing = setInterval(() => channel.write([Buffer.alloc(1)]), 5);
  expect((await failed)[0].code).toMatch(/EPIPE|ECONNRESET/);
  clearInterval(writing);
  const parts = [Buffer.alloc(1)];
  expect(sendAtOnce(channel.socket, parts)).toBe(parts);
});
