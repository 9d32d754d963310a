import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { ServerLinks } from '../../../src/gateway/server-links.js';
import { PlainChannel } from '../../../src/net/channel.js';
import { Connection } from '../../../src/net/connection.js';
import { FIRST_MESSAGE_TYPE, HEADER_BYTES, hello, PONG, signal } from '../../../src/net/frames.js';

test('the receiver of a slow frame shows the sender that it is getting through', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const counts = { heard: 0, messages: 0 };
  const connection = new Connection({
    identity: 'peer',
    codec: {},
    log: { debug() {}, warn() {} },
    open: (sink) =>
      new PlainChannel((onread) => connect({ host: '127.0.0.1', port: server.address().port, onread }), sink),
    receive: () => counts.messages++,
    heard: () => counts.heard++,
    closed() {},
  });
  const [sender] = await once(server, 'connection');
  const header = signal(FIRST_MESSAGE_TYPE);
  header.writeUInt32LE(2 ** 20, 0);
  sender.write(Buffer.concat([hello('peer'), header]));
  const trickle = setInterval(() => sender.write(Buffer.alloc(4 * HEADER_BYTES)), 20);
  onTestFinished(() => [clearInterval(trickle), sender.destroy(), connection.close(), server.close()]);

  let replies = Buffer.alloc(0);
  sender.on('data', (bytes) => (replies = Buffer.concat([replies, bytes])));
  await expect.poll(() => replies.includes(signal(PONG), hello('peer').length), { timeout: 30_000 }).toBe(true);
  expect([counts.heard > 0, counts.messages]).toEqual([true, 0]);
});

test('a server that gives signs of life is neither silent nor unreachable until they stop', () => {
  const link = { heard: 0, send() {} };
  const links = new ServerLinks({ dial: () => link }, () => {});
  links.learn({ a: 'a:1' });
  links.send('a', { type: 'prewrite' });
  const after = (beats, signs) => {
    for (let beat = 0; beat < beats; beat++) {
      link.heard += signs;
      links.beat();
    }
    return [links.isSilent('a'), links.unreachable()];
  };
  expect(after(20, 1)).toEqual([false, []]);
  expect(after(6, 0)).toEqual([true, ['a']]);
});
