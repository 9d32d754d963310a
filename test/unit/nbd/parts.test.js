// Large writes that are only parts of transfers.
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { PATIENCE_MS } from '../../../src/nbd/budget.js';
import { connectNbd } from '../../../src/nbd/client.js';
import { PARTS_BYTES } from '../../../src/nbd/parts.js';
import { CONTESTED } from '../../../src/nbd/transmission.js';
import { MiB, RawClient, request, serve, tick, WRITE } from './rig.js';

const PART = Buffer.alloc(MiB / 4, 7);
/** With what each connection owns. */
const AT_MOST = { alone: PARTS_BYTES / 2 / PART.length, together: PARTS_BYTES / PART.length + 2 };

let path, a, b;
beforeEach(async () => {
  // However slow the machine, the line does not lose patience.
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  ({ path, a, b } = await serve());
  a.hasParts = b.hasParts = true;
});

/** How many calls the volume has once at least so many have come, and no more follow. */
async function depthOf(volume, least) {
  while (volume.running < least) await tick();
  for (let turn = 0; turn < 300; turn++) await tick();
  return volume.running;
}

async function writersOf(volume, count) {
  const clients = [];
  while (clients.length < count) clients.push(await connectNbd(path, volume));
  return (data) => Promise.all(clients.map((client, n) => client.write(n * MiB, data)));
}

async function depthOfOneFlood() {
  const client = await connectNbd(path, 'a');
  const resume = a.stall();
  const writes = Array.from({ length: 30 }, (_, n) => client.write(n * MiB, PART));
  const depth = await depthOf(a, AT_MOST.alone);
  resume();
  await Promise.all(writes);
  return depth;
}

test('a connection has half the pool under way, and again once those have ended', async () => {
  expect([await depthOfOneFlood(), await depthOfOneFlood()]).toEqual([AT_MOST.alone, AT_MOST.alone]);
});

test('many connections share the pool, and each has its turn', async () => {
  const writeAll = await writersOf('a', 60);
  const held = [];
  a.schedule = (finish) => held.push(finish);
  const writes = writeAll(PART);
  await depthOf(a, AT_MOST.alone);
  for (let left = 60; left > 0; await tick()) {
    expect(a.running).toBeLessThanOrEqual(AT_MOST.together);
    if (held.length > 0 && left--) held.shift()();
  }
  await writes;
  for (let n = 0; n < 60; n++) expect(a.bytes.subarray(n * MiB, n * MiB + PART.length).equals(PART)).toBe(true);
});

test('while they are stuck, other requests pass them, and parts wait once and then go on whole', async () => {
  const [writeAll, other] = [await writersOf('a', 30), await connectNbd(path, 'b')];
  const lengths = [];
  b.schedule = (finish, offset, length) => finish(void lengths.push(length));
  const resume = a.stall();
  const stuck = writeAll(PART);
  expect(await depthOf(a, AT_MOST.alone)).toBeLessThanOrEqual(AT_MOST.together);

  await other.write(0, Buffer.alloc(MiB));
  await other.write(0, Buffer.alloc(8192));
  await other.read(0, PART.length);
  const waiting = other.write(0, PART);
  await depthOf(b, 0);
  expect(lengths.splice(0)).toEqual([MiB, 8192, PART.length]);
  vi.advanceTimersByTime(PATIENCE_MS);
  await waiting;
  await other.write(0, PART);
  expect(lengths).toEqual([PART.length, PART.length]);

  resume();
  await stuck;
  expect(await depthOfOneFlood()).toBe(AT_MOST.alone);
});

test('clients that die in line or in the middle of a part, and parts that fail, give their share back', async () => {
  const clients = [];
  while (clients.length < 40) clients.push(await RawClient.open(path, 'a'));
  for (const client of clients) client.send(request({ command: WRITE, length: PART.length, data: 'partial' }));
  await depthOf(a, 0);
  for (const client of clients.reverse()) client.socket.destroy();
  while (a.handles > 0) await tick();

  const client = await connectNbd(path, 'a');
  const held = [];
  a.schedule = (finish) => held.push(finish);
  // The last piece of this write is admitted as a part, and then waits behind the others, which fail.
  a.contested = true;
  const failing = client.write(0, Buffer.alloc(CONTESTED.writeBytes + PART.length));
  await depthOf(a, CONTESTED.writeBytes / MiB);
  for (const finish of held) finish(new Error('refused'));
  await expect(failing).rejects.toThrow();
  a.contested = false;
  expect(await depthOfOneFlood()).toBe(AT_MOST.alone);
});
