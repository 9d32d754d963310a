import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { AshlarError } from '../../../src/base/errors.js';
import { CONNECTION_BYTES, POOL_BYTES, RESERVE } from '../../../src/nbd/budget.js';
import { connectNbd } from '../../../src/nbd/client.js';
import { MAX_CONNECTIONS, MAX_CONNECTIONS_PER_VOLUME } from '../../../src/nbd/server.js';
import { CONTESTED } from '../../../src/nbd/transmission.js';
import {
  DISCONNECT,
  FLUSH,
  MiB,
  RawClient,
  READ,
  request,
  serve,
  SIZE,
  STATUS,
  tick,
  TRIM,
  until,
  WRITE,
  ZEROES,
} from './rig.js';

const write = (offset, length) => ({ command: WRITE, offset, length, data: Buffer.alloc(length, 7) });

describe.each([false, true])('with structured replies %s', (structured) => {
  async function opened() {
    const rig = await serve();
    return { ...rig, client: await RawClient.open(rig.path, 'a', { structured }) };
  }

  test('the largest request round-trips beside small ones, in whatever order the device finishes', async () => {
    const { client, a } = await opened();
    let calls = 0;
    a.schedule = (finish) => setTimeout(finish, calls++ % 3 ? 0 : 4);
    const data = randomBytes(32 * MiB);
    expect(await client.call({ command: WRITE, flags: 1, offset: 512, length: data.length, data })).toEqual({
      errno: 0,
    });
    const reads = [512, data.length, 4096, 2 * MiB, 512].map((length, i) => ({
      command: READ,
      cookie: 2n ** 64n - BigInt(i + 1),
      offset: 512,
      length,
    }));
    for (const read of reads) client.send(request(read));
    const answers = await client.answers(reads);
    for (const [i, { length }] of reads.entries()) expect(answers[i].data.equals(data.subarray(0, length))).toBe(true);
  });

  test.each([
    ['an unaligned offset', { command: READ, offset: 1, length: 512 }, 22, /aligned/],
    ['an unaligned write', write(0, 513), 22, /aligned/],
    ['an empty write', write(0, 0), 22, /zero/],
    ['a read past the end', { command: READ, offset: SIZE, length: 512 }, 22, /past the end/],
    ['an offset that would wrap', { command: TRIM, offset: 2n ** 64n - 512n, length: 1024 }, 22, /past the end/],
    ['a write past the end', write(SIZE - 512, 2 * MiB), 28, /past the end/],
    ['zeroes past the end', { command: ZEROES, offset: SIZE - 512, length: 1024 }, 28, /past the end/],
    ['an oversized read', { command: READ, length: 32 * MiB + 512 }, 22, /limit/],
    ['an unknown command', { command: 99, length: 512 }, 22, /not supported/],
    ["another command's flag", { ...write(0, 512), flags: 2 }, 22, /flags/],
    ['fast zeroes without a hole', { command: ZEROES, flags: 18, length: 512 }, 95, /no faster/],
  ])('%s is refused, and the connection goes on', async (_, sent, errno, message) => {
    const { client, a } = await opened();
    a.schedule = () => a.breaches.push('reached the device');
    expect(await client.call(sent)).toEqual(
      structured ? { errno, message: expect.stringMatching(message) } : { errno },
    );
    expect(await client.call({ command: FLUSH })).toEqual({ errno: 0 });
    expect(a.breaches).toEqual([]);
  });

  test('an oversized write is refused without waiting for its data', async () => {
    const { client } = await opened();
    expect((await client.call({ command: WRITE, length: 2 ** 32 - 512 })).errno).toBe(22);
    expect(await client.rest()).toBe(0);
  });

  test('a failure of any piece fails its request', async () => {
    const { client, a } = await opened();
    a.schedule = (finish, offset) => finish(offset === MiB ? new AshlarError('no-space', 'full') : undefined);
    expect((await client.call(write(0, 4 * MiB))).errno).toBe(28);
    a.schedule = (finish, offset) => finish(offset === MiB ? new Error('bad disk') : undefined);
    expect((await client.call({ command: READ, offset: MiB, length: 2 * MiB })).errno).toBe(5);
    const failingLate = client.call({ command: READ, length: 4 * MiB });
    if (structured) expect(await failingLate).toMatchObject({ errno: 5, message: 'bad disk' });
    else await expect(failingLate).rejects.toThrow('closed');
  });
});

test('block status merges extents and honours the flag for one', async () => {
  const { path, a } = await serve();
  a.bytes.fill(1, 1024, 4096);
  const client = await RawClient.open(path, 'a', { structured: true });
  const status = async (flags) => (await client.call({ command: STATUS, flags, length: 8192 })).extents.join(' ');
  expect(await status(0)).toBe('1024,3 3072,0 4096,3');
  expect(await status(8)).toBe('1024,3');
});

test('zeroes without a hole are written', async () => {
  const { path, a } = await serve();
  const resume = a.stall();
  const answer = (await RawClient.open(path, 'a')).call({ command: ZEROES, flags: 2, length: 3 * MiB });
  await until(() => a.runningBytes === 3 * MiB);
  resume();
  expect(await answer).toEqual({ errno: 0 });
});

describe('closing', () => {
  test.each([
    ['disconnects', 16, ({ client }) => client.send(request({ command: DISCONNECT }))],
    ['shuts its side down', 16, ({ client }) => client.socket.end()],
    ['sends garbage', 16, ({ client }) => client.send(Buffer.alloc(28))],
    ['dies', 0, ({ client }) => client.socket.destroy()],
    ['loses the volume', 0, ({ a }) => a.revoke()],
    ['loses the server', 0, ({ server }) => server.close()],
  ])('a handle outlives its requests when the client %s', async (_, replyBytes, end) => {
    const rig = await serve();
    const other = await connectNbd(rig.path, 'b');
    const client = await RawClient.open(rig.path, 'a');
    const resume = rig.a.stall();
    client.send(request(write(0, 512)));
    await until(() => rig.a.running === 1);
    end({ ...rig, client });
    // Two round trips give the server the time to notice.
    for (const offset of [0, 512]) await other.read(offset, 512).catch(() => {});
    expect(rig.a.handles).toBe(1);
    resume();
    expect(await client.rest()).toBe(replyBytes);
    await until(() => rig.a.handles === 0);
    expect(rig.a.breaches).toEqual([]);
  });

  test("the client's calls fail as unavailable when the server goes", async () => {
    const { path, server, a } = await serve();
    const client = await connectNbd(path, 'a');
    a.stall();
    const read = client.read(0, 512);
    server.close();
    await expect(read).rejects.toMatchObject({ code: 'unavailable' });
    await expect(client.zero(0, 512)).rejects.toMatchObject({ code: 'unavailable' });
    await client.close();
  });
});

describe('limits', () => {
  test('a stuck volume holds bounded memory and connections, and starves no other', async () => {
    const { path, a, b } = await serve();
    const resume = a.stall();
    const data = randomBytes(8 * MiB);
    const stuck = [];
    for (let i = 0; i < MAX_CONNECTIONS_PER_VOLUME; i++) {
      stuck.push((await connectNbd(path, 'a')).write(512, data.subarray(0, 2 * MiB)));
    }
    await expect(connectNbd(path, 'a')).rejects.toThrow(/limit of 64 connections/);
    await until(() => a.runningBytes > 0.9 * POOL_BYTES);

    const client = await connectNbd(path, 'b');
    await client.write(512, data);
    expect((await client.read(512, data.length)).equals(data)).toBe(true);
    expect(a.runningBytes).toBeLessThanOrEqual(POOL_BYTES + MAX_CONNECTIONS_PER_VOLUME * RESERVE);
    resume();
    await Promise.all(stuck);
    expect([...a.breaches, ...b.breaches]).toEqual([]);
  });

  test('more large requests than there is memory for all reach the volume whole', async () => {
    // However slow the machine, the line does not lose patience.
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const { path, a } = await serve();
    const clients = [];
    while (clients.length < MAX_CONNECTIONS_PER_VOLUME) clients.push(await connectNbd(path, 'a'));
    const lengths = new Set();
    const held = [];
    a.schedule = (finish, offset, length) => lengths.add(length) && held.push(finish);
    let left = clients.length;
    const work = clients.map(async (client, n) => {
      const data = randomBytes(MiB);
      await client.write(n * MiB, data);
      return (await client.read(n * MiB, MiB)).equals(data);
    });
    for (const each of work) void each.finally(() => left--);
    while (a.runningBytes < 0.9 * POOL_BYTES) await tick();
    for (; left > 0; await tick()) {
      expect(a.runningBytes).toBeLessThanOrEqual(POOL_BYTES);
      held.shift()?.();
    }
    expect(await Promise.all(work)).toEqual(clients.map(() => true));
    expect([...lengths]).toEqual([MiB]);
  });

  test.each([
    ['small writes', 128, (n) => write(n * 4096, 4096), CONTESTED.pieces],
    ['large writes', 12, (n) => write(n * MiB, MiB), CONTESTED.writeBytes / MiB],
    ['large reads', 12, (n) => ({ command: READ, offset: n * MiB, length: MiB }), CONTESTED.readBytes / MiB],
  ])(
    'a flood of %s goes less deep while another volume is in use, or waits for a server',
    async (_, count, nth, contested) => {
      vi.useFakeTimers({ toFake: ['performance'] });
      onTestFinished(() => vi.useRealTimers());
      const { path, a } = await serve();
      const [client, other] = [await RawClient.open(path, 'a'), await connectNbd(path, 'b')];
      const requests = Array.from({ length: count }, (_, n) => ({ ...nth(n), cookie: BigInt(n) }));
      const depthOfFlood = async (expected) => {
        const resume = a.stall();
        client.send(Buffer.concat(requests.map(request)));
        while (a.running < expected) await tick();
        for (let turn = 0; turn < 200; turn++) await tick();
        const depth = a.running;
        resume();
        expect((await client.answers(requests)).map(({ errno }) => errno)).toEqual(requests.map(() => 0));
        return depth;
      };
      expect(await depthOfFlood(count)).toBe(count);
      await other.read(0, 512);
      expect(await depthOfFlood(contested)).toBe(contested);
      vi.advanceTimersByTime(1000);
      expect(await depthOfFlood(count)).toBe(count);
      a.contested = true;
      expect(await depthOfFlood(contested)).toBe(contested);
    },
  );

  test('a client that does not read stops being served until it does', async () => {
    const { path, a } = await serve();
    let served = 0;
    a.schedule = (finish) => finish(void served++);
    const client = await RawClient.open(path, 'a');
    const reads = Array.from({ length: 40 }, (_, i) => ({ command: READ, cookie: BigInt(i), length: MiB }));
    client.send(Buffer.concat(reads.map(request)));
    await until(() => served > 0);
    await (await connectNbd(path, 'b')).read(0, MiB);
    expect(served * MiB).toBeLessThanOrEqual(CONNECTION_BYTES);
    expect((await client.answers(reads)).map(({ errno }) => errno)).toEqual(reads.map(() => 0));
  });

  test('clients that die in the middle of a write or a reply give their memory back', async () => {
    const { path, a } = await serve();
    for (let i = 0; i < 60; i++) {
      const client = await RawClient.open(path, 'a');
      client.send(request({ command: READ, length: 2 * MiB }));
      client.send(request({ command: WRITE, length: MiB, data: 'partial' }));
      await client.take(16);
      client.socket.destroy();
    }
    await until(() => a.handles === 0);
    a.stall();
    (await RawClient.open(path, 'a')).send(request(write(0, 15 * MiB)));
    await until(() => a.running === 15);
    expect(a.runningBytes).toBe(15 * MiB);
  });

  test('connections past the cap are closed, until one leaves', async () => {
    const { path } = await serve();
    const clients = [];
    while (clients.length < MAX_CONNECTIONS) clients.push(await RawClient.connect(path));
    await expect(connectNbd(path, 'a')).rejects.toMatchObject({ code: 'unavailable' });
    clients[0].socket.destroy();
    expect((await vi.waitFor(() => connectNbd(path, 'a'), 30_000)).size).toBe(SIZE);
  });
});
