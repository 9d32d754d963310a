import { execFileSync } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { AshlarError } from '../../../src/base/errors.js';
import { connectNbd } from '../../../src/nbd/client.js';
import { HANDSHAKE_MS, serveNbd } from '../../../src/nbd/server.js';
import * as nbd from './rig.js';
import { be, bytes, go, MemoryVolume, option, quiet, RawClient, scratch, serve, SIZE, string } from './rig.js';

const error = (number) => 2 ** 31 + number;

async function greeted(overrides, flags = 3) {
  const rig = await serve(overrides);
  const client = await RawClient.connect(rig.path);
  client.send(be(4, flags));
  return { ...rig, client };
}

describe('options', () => {
  test('list, info and abort open nothing', async () => {
    const { client, a } = await greeted();
    expect(client.greeting).toEqual(bytes('NBDMAGICIHAVEOPT', be(2, 3)));
    expect((await client.ask(option(3))).map(({ data }) => data)).toEqual([string('a'), string('b'), bytes()]);
    expect(await client.ask(option(6, string('a'), be(2, 1), be(2, 1)))).toEqual([
      { type: 3, data: bytes(be(2, 0), be(8, SIZE), be(2, 0b1001_0110_1101)) },
      { type: 3, data: bytes(be(2, 3), be(4, 512), be(4, 4096), be(4, 2 ** 25)) },
      { type: 3, data: bytes(be(2, 1), 'a') },
      { type: 1, data: bytes() },
    ]);
    expect(await client.ask(option(2))).toEqual([{ type: 1, data: bytes() }]);
    expect(await client.rest()).toBe(0);
    expect(a.revoke).toBeUndefined();
  });

  test.each([
    [1, 134],
    [3, 10],
  ])('export-name with client flags %i is answered in %i bytes', async (flags, length) => {
    const { client } = await greeted({}, flags);
    client.send(option(1, 'a'));
    expect((await client.take(length)).readBigUInt64BE(0)).toBe(BigInt(SIZE));
    expect(await client.call({ command: nbd.FLUSH })).toEqual({ errno: 0 });
  });

  test.each([
    ['an unknown option', option(99, 'data'), 1, /not supported/],
    ['TLS', option(5), 1, /not supported/],
    ['a list with data', option(3, 'x'), 3, /past its last field/],
    ['a name longer than its option', option(7, be(4, 100), 'a'), 3, /middle of a field/],
    ['a name past the limit', go('n'.repeat(4097)), 3, /longer than 4096/],
    ['four billion queries', option(9, string('a'), be(4, 2 ** 32 - 1)), 3, /middle of a field/],
    ['a context without structured replies', nbd.selectAllocation('a'), 3, /structured/],
    ['an unknown volume', go('c'), 6, /no volume c/],
  ])('%s is refused, and negotiation goes on', async (_, sent, code, message) => {
    const { client } = await greeted();
    const [reply] = await client.ask(sent);
    expect(reply.type).toBe(error(code));
    expect(reply.data.toString()).toMatch(message);
    expect((await client.ask(go('a'))).at(-1).type).toBe(1);
  });

  test.each([
    ['unknown client flags', 4, ''],
    ['a wrong magic number', 3, 'GET / HTTP/1.1\r\n\r\n'],
    ['export-name of an unknown volume', 3, option(1, 'c')],
  ])('%s closes the connection', async (_, flags, sent) => {
    const { client } = await greeted({}, flags);
    client.send(sent);
    expect(await client.rest()).toBe(0);
  });

  test('an oversized option is refused without waiting for its data', async () => {
    const { client } = await greeted();
    expect((await client.ask(bytes('IHAVEOPT', be(4, 7), be(4, 2 ** 31))))[0].type).toBe(error(9));
    await client.rest();
  });

  test('a context holds only for the volume it was selected for', async () => {
    const { client } = await greeted();
    await client.ask(option(8));
    const [listed] = await client.ask(option(9, string('a'), be(4, 1), string('base:')));
    expect(listed).toEqual({ type: 4, data: bytes(be(4, 0), 'base:allocation') });
    await client.ask(nbd.selectAllocation('b'));
    await client.ask(go('a'));
    expect((await client.call({ command: nbd.STATUS, length: 512 })).errno).toBe(22);
  });
});

describe('opening', () => {
  test("a refusal reaches the client in the gateway's words", async () => {
    const { path } = await serve({ open: () => Promise.reject(new AshlarError('in-use', 'node n2 has it')) });
    await expect(connectNbd(path, 'a')).rejects.toMatchObject({ code: 'in-use', message: 'node n2 has it' });
  });

  test('a client that leaves aborts the open, and a late handle is closed', async () => {
    const volume = new MemoryVolume();
    const open = (name, signal) =>
      new Promise((resolve) => signal.addEventListener('abort', () => resolve(volume.open(() => {}))));
    const { client } = await greeted({ open });
    client.socket.end(go('a'));
    await vi.waitFor(() => expect([Boolean(volume.revoke), volume.handles]).toEqual([true, 0]), 20_000);
  });

  test('the deadline ends a silent handshake, but not one that waits for the cluster', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    let finishOpen;
    const { client: silent, path } = await greeted({ open: () => new Promise((resolve) => (finishOpen = resolve)) });
    const waiting = connectNbd(path, 'a');
    while (!finishOpen) await nbd.tick();
    vi.advanceTimersByTime(3 * HANDSHAKE_MS);
    await silent.rest();
    finishOpen(new MemoryVolume().open());
    expect(await (await waiting).read(0, 512)).toEqual(Buffer.alloc(512));
  });
});

describe('the socket', () => {
  test("is private, and a live server's is refused", async () => {
    const { path } = await serve();
    expect(statSync(path).mode & 0o777).toBe(0o600);
    await expect(serveNbd(path, {}, quiet)).rejects.toMatchObject({ code: 'in-use' });
    expect((await connectNbd(path, 'a')).size).toBe(SIZE);
  });

  test("replaces a dead server's", async () => {
    const path = join(scratch(), 's');
    execFileSync(process.execPath, ['-e', 'net.createServer().listen(process.argv[1], process.reallyExit)', path]);
    expect(statSync(path).isSocket()).toBe(true);
    const server = await serveNbd(path, {}, quiet);
    expect((await RawClient.connect(path)).greeting).toHaveLength(18);
    server.close();
  });

  test('does not replace a file, and says what is wrong with a path', async () => {
    const dir = scratch();
    writeFileSync(join(dir, 'file'), 'precious');
    await expect(serveNbd(join(dir, 'file'), {}, quiet)).rejects.toThrow(/not a socket/);
    expect(readFileSync(join(dir, 'file'), 'utf8')).toBe('precious');
    await expect(serveNbd(join(dir, 'x'.repeat(108)), {}, quiet)).rejects.toThrow(/at most 10\d bytes/);
    await expect(serveNbd(join(dir, 'no', 's'), {}, quiet)).rejects.toThrow(/directory does not exist/);
  });
});
