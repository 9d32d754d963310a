import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test, vi } from 'vitest';
import { standBy } from '../../../src/gateway/standby.js';

const dir = mkdtempSync(join(tmpdir(), 'ashlar-standby-'));
afterAll(() => rmSync(dir, { recursive: true }));
const log = { info() {} };

test('a gateway stands by, and says that it is ready, for just as long as another listens on its socket', async () => {
  const spare = createServer().listen(0, '127.0.0.1');
  await once(spare, 'listening');
  const address = `127.0.0.1:${spare.address().port}`;
  await once(spare.close(), 'close');
  const probe = async () => (await fetch(`http://${address}/readyz`)).status;

  const socket = join(dir, 'nbd.sock');
  await standBy(socket, address, log);
  const other = createServer().listen(socket);
  let over = false;
  const waiting = standBy(socket, address, log).then(() => (over = true));
  const [first] = await once(other, 'connection');
  await vi.waitFor(async () => expect(await probe()).toBe(200), { timeout: 20_000 });

  // As it does when a handshake takes too long.
  first.destroy();
  const [second] = await once(other, 'connection');
  expect(over).toBe(false);
  other.close();
  second.destroy();
  await waiting;
  await expect(probe()).rejects.toThrow();
});
