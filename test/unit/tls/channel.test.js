// Our records against those of Node's own TLS, and through a proxy that meddles with them.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../../src/base/geometry.js';
import { adoptSocket } from '../../../src/net/reader.js';
import { SecureChannel } from '../../../src/net/secure-channel.js';
import { acceptTls, dialTls } from '../../../src/tls/handshake.js';
import {
  CONTENT_BYTES,
  LARGE_RECORDS,
  RECORD_HEADER_BYTES,
  RECORD_OVERHEAD,
  recordBytes,
} from '../../../src/tls/records.js';
import { credentialsFor, eventually } from './rig.js';

const TERMS = { roles: ['gateway'] };
const HOST = '127.0.0.1';

/** One end of a connection. `spaces` are the sizes, in turn, of the room that its sink offers. */
function newEnd(spaces = [64 * KiB]) {
  const parts = [];
  let space;
  const end = { parts, errors: [], received: () => Buffer.concat(parts) };
  end.sink = {
    space: () => (space ??= Buffer.alloc(spaces[parts.length % spaces.length])),
    filled: (count) => (parts.push(space.subarray(0, count)), (space = undefined)),
    blame: (reason) => end.errors.push(reason),
  };
  end.uses = (socket, write) => {
    Object.assign(end, { socket, write });
    socket.on('error', ({ message }) => end.errors.push(message));
    onTestFinished(() => socket.destroy());
  };
  return end;
}

function ours(end, open, side) {
  end.channel = new SecureChannel(open, side);
  end.uses(end.channel.socket, (bytes) => end.channel.write([bytes]));
  return [end.channel.courier, (handshake) => end.channel.start(handshake, end.sink)];
}

const nodes = (end) => (socket) => {
  end.uses(socket, (bytes) => socket.write(bytes));
  socket.on('data', (bytes) => end.parts.push(bytes));
};

async function listening(accept) {
  const server = createServer({ pauseOnConnect: true, noDelay: true }, accept).listen(0, HOST);
  await once(server, 'listening');
  onTestFinished(() => server.close());
  return server.address().port;
}

/** Passes what the client sends through `meddle`, a record at a time. `trickles` sends everything byte by byte. */
const proxy = (port, { meddle = (record) => [record], trickles = false }) =>
  listening((front) => {
    const back = connect({ host: HOST, port, noDelay: true });
    const pass = async (from, to, change) => {
      let rest = Buffer.alloc(0);
      for await (const bytes of from) {
        rest = Buffer.concat([rest, bytes]);
        while (rest.length >= RECORD_HEADER_BYTES && rest.length >= recordBytes(rest, 0)) {
          const out = Buffer.concat(change(rest.subarray(0, recordBytes(rest, 0))));
          rest = rest.subarray(recordBytes(rest, 0));
          if (!trickles) to.write(out);
          else for (const byte of out) await nextTurn(to.write(Buffer.of(byte)));
        }
      }
    };
    const close = () => [front, back].forEach((socket) => socket.destroy());
    for (const socket of [front, back]) socket.on('error', close);
    Promise.race([pass(front, back, meddle), pass(back, front, (record) => [record])]).then(close, close);
  });

/**
 * `first` is written by the client as soon as it can, so that it follows the handshake without a gap. `large` lists the
 * sides that offer large records.
 */
async function pair({ client: clientKind = 'ours', server: serverKind = 'ours', spaces, through, first, large } = {}) {
  const termsOf = (side, kind) =>
    (large?.includes(side) ?? kind === 'ours') ? { ...TERMS, protocol: LARGE_RECORDS } : TERMS;
  const credentials = await credentialsFor('gateway', 'a');
  const [client, server] = [newEnd(spaces), newEnd(spaces)];
  const accept = acceptTls(credentials, termsOf('server', serverKind));
  let port = await listening((raw) => {
    if (serverKind === 'ours') accept(...ours(server, (onread) => adoptSocket(raw, onread), 'server'));
    else accept(raw, nodes(server));
  });
  if (through) port = await proxy(port, through);
  const dial = (onread) => connect({ host: HOST, port, onread });
  const raw = clientKind === 'ours' ? undefined : dial();
  if (raw) await once(raw, 'connect');
  const [carrier, admitted] = raw ? [raw, nodes(client)] : ours(client, dial, 'client');
  await new Promise((resolve) => {
    const handshake = dialTls(credentials, carrier, termsOf('client', clientKind), () => {
      admitted(handshake);
      resolve(first && client.write(first));
    });
  });
  await eventually(() => server.write).toBeDefined();
  return { client, server, credentials };
}

async function arrives(end, bytes) {
  await eventually(() => end.parts.reduce((sum, { length }) => sum + length, 0)).toBe(bytes.length);
  expect([end.received().equals(bytes), end.errors]).toEqual([true, []]);
}

test.each([
  ['ours', 'ours', [64 * KiB]],
  ['ours', "Node's", [64 * KiB]],
  ["Node's", 'ours', [64 * KiB]],
  ['ours', 'ours', [1, CONTENT_BYTES.large, CONTENT_BYTES.large + 1, 7, 16384, 150_000]],
])(
  'a client with %s TLS and a server with %s understand each other, in spaces of %j',
  async (client, server, spaces) => {
    const first = randomBytes(300 * KiB);
    const ends = await pair({ client, server, spaces, first });
    const edges = Object.values(CONTENT_BYTES).flatMap((most) => [most - 1, most, most + 1]);
    const writes = [1, ...edges, 3 * MiB + 5, 56].map((length) => randomBytes(length));
    for (const bytes of writes) for (const end of [ends.client, ends.server]) end.write(bytes);
    await arrives(ends.server, Buffer.concat([first, ...writes]));
    await arrives(ends.client, Buffer.concat(writes));
  },
);

test.each([
  [['client', 'server'], CONTENT_BYTES.large],
  [['client'], CONTENT_BYTES.standard],
  [['server'], CONTENT_BYTES.standard],
])('if %j offer large records, they hold %i bytes, and a longer one is refused', async (large, most) => {
  let longest = 0;
  let forged;
  const meddle = (record) => ((longest = Math.max(longest, record.length)), [forged ?? record]);
  const [first, answer] = [randomBytes(MiB), randomBytes(MiB)];
  const { client, server } = await pair({ large, through: { meddle }, first });
  server.write(answer);
  await arrives(server, first);
  await arrives(client, answer);
  expect(longest).toBe(most + RECORD_OVERHEAD);

  forged = Buffer.of(23, 3, 3, 0, 0);
  forged.writeUInt16BE(longest + 1 - RECORD_HEADER_BYTES, 3);
  client.write(Buffer.of(1));
  await eventually(() => server.errors).toEqual([`a TLS record cannot be ${longest + 1} bytes long`]);
});

test('a handshake and records that come a byte at a time are understood', async () => {
  const [first, answer] = [randomBytes(100), randomBytes(100)];
  const { client, server } = await pair({ through: { trickles: true }, first });
  server.write(answer);
  await arrives(server, first);
  await arrives(client, answer);
});

const TARGET_BYTES = 3333;
const flipped = (at) => (record) => [
  Buffer.from(record).map((byte, i) => (i === (at + record.length) % record.length ? byte ^ 1 : byte)),
];

test.each([
  ['has another type', flipped(0), ''],
  ['has another version', flipped(2), ''],
  ['has another length', flipped(4), ''],
  ['has other content', flipped(100), ''],
  ['has another tag', flipped(-1), ''],
  ['is left out', () => [], ''],
  ['is too long', () => [Buffer.of(23, 3, 3, 0xff, 0xff)], ''],
  ['is too short', () => [Buffer.of(23, 3, 3, 0, 1, 0)], ''],
  ['comes twice', (record) => [record, record], 'b'.repeat(TARGET_BYTES)],
])('a record that %s ends the connection, and nothing from there on is delivered', async (_, change, sound) => {
  const meddle = (record) => (record.length === TARGET_BYTES + RECORD_OVERHEAD ? change(record) : [record]);
  const { client, server } = await pair({ through: { meddle }, first: Buffer.from('a') });
  await arrives(server, Buffer.from('a'));
  client.write(Buffer.alloc(TARGET_BYTES, 'b'));
  client.write(Buffer.alloc(100, 'c'));
  await eventually(() => server.errors).toEqual([expect.stringMatching(/^a TLS record/)]);
  expect(['a', `a${sound}`]).toContain(server.received().toString());
  await eventually(() => client.socket.destroyed).toBe(true);
});

test('for a peer that does not read, little is encrypted ahead, and buffers are kept until they are', async () => {
  const { client, server } = await pair({ server: "Node's" });
  server.socket.pause();
  const [bytes, left] = [randomBytes(64 * MiB), []];
  client.channel.write([bytes.subarray(0, 10), Buffer.alloc(0), bytes.subarray(10)], () => left.push(1));
  await eventually(() => client.socket.writableLength).toBeGreaterThan(0);
  expect(client.socket.writableLength).toBeLessThan(MiB);
  expect([client.channel.queuedBytes > MiB, left]).toEqual([true, []]);
  server.socket.resume();
  await arrives(server, bytes);
  expect([client.channel.queuedBytes, left]).toEqual([0, [1]]);
});

test("what Node's TLS sent before it ended its session is delivered", async () => {
  const { client, server } = await pair({ client: "Node's" });
  client.socket.end('last words');
  await eventually(() => server.socket.destroyed).toBe(true);
  await arrives(server, Buffer.from('last words'));
});

test.each(['client', 'server'])('both sessions are forgotten when the %s closes its socket', async (side) => {
  const { credentials, ...ends } = await pair();
  await eventually(() => credentials.sessions.size).toBe(2);
  ends[side].socket.destroy();
  await eventually(() => credentials.sessions.size).toBe(0);
});
