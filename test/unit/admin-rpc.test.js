import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { connectAdmin } from '../../src/admin/client.js';
import { serveAdmin } from '../../src/admin/server.js';
import { parseSettings } from '../../src/admin/spec.js';
import { AshlarError } from '../../src/base/errors.js';
import { MAX_VOLUME_BYTES } from '../../src/base/geometry.js';
import { reserveFreePort } from '../../src/dev/ports.js';

const freeAddress = async () => `127.0.0.1:${await reserveFreePort()}`;

async function serve(admin) {
  const address = await freeAddress();
  await serveAdmin(address, admin);
  return address;
}

function connect(addresses, options) {
  const admin = connectAdmin(addresses, options);
  onTestFinished(() => admin.close());
  return admin;
}

const spec = { name: 'data', sizeBytes: MAX_VOLUME_BYTES, ...parseSettings({ ioDeadline: '5s' }) };
const placement = [0, 1, 2].map((n) => ({
  server: `chunk-${n}`,
  node: `node-${n}`,
  current: 1,
  resyncing: 0,
  stale: n,
}));
const claim = { namespace: 'default', name: 'data' };
const volume = {
  ...spec,
  id: 7,
  health: 'degraded',
  allocatedBytes: 2 ** 40,
  initialised: false,
  fromSnapshot: 'monday',
  fromVolume: '',
  publications: [{ node: 'node-1', readOnly: true }],
  fencing: true,
  attachedTo: 'node-1',
  claim,
  placement,
};
const status = {
  clusterId: 'c1',
  health: 'healthy',
  majority: true,
  managers: [{ id: 0, address: 'a:1', inView: true }],
  servers: [
    {
      id: 's',
      name: 'n',
      node: 'm',
      address: 'a:2',
      state: 'up',
      draining: true,
      chunks: 0,
      capacityBytes: 2 ** 45,
      usedBytes: 9,
    },
  ],
  gateways: [{ node: 'm', alive: false }],
  volumes: { total: 3, degraded: 0, unavailable: 1 },
  snapshots: { total: 2, degraded: 1, unavailable: 0 },
  resyncingChunks: 2,
};
const snapshot = { ...spec, name: 'monday', volume: 'data', createdAt: 2 ** 41, ready: true, health: 'healthy' };
const failing = (error) => () => Promise.reject(error);

test.each([
  ['status', [], status],
  ['createVolume', [spec, { fromSnapshot: 'monday', fromVolume: '', node: 'node-1', claim }], volume],
  ['capacity', [spec], 2 ** 45],
  ['setRedundancy', ['data', { replicas: 5, minReplicas: 3, readQuorum: 2, writeQuorum: 4 }], volume],
  ['createSnapshot', ['data', 'monday'], snapshot],
  ['getSnapshot', ['monday'], snapshot],
  ['listSnapshots', [], [snapshot]],
  ['deleteSnapshot', ['monday'], undefined],
  ['getVolume', ['data'], volume],
  ['listVolumes', [], []],
  ['resizeVolume', ['data', 2 ** 42], volume],
  ['deleteVolume', ['data'], undefined],
  ['publishVolume', ['data', 'node-1', true], undefined],
  ['unpublishVolume', ['data', ''], undefined],
  ['markInitialised', ['data'], undefined],
  ['setNode', ['node-1', { 'topology.kubernetes.io/zone': 'a' }], undefined],
  ['drainServer', ['chunk-0', true], undefined],
  ['removeServer', ['chunk-0'], undefined],
  ['startScrub', [''], 'token'],
  ['scrubProgress', ['t'], { done: true, checkedBytes: 1, damagedBlocks: 2, repairedBlocks: 3, silentServers: ['x'] }],
])('%s crosses the wire unchanged', async (method, args, result) => {
  const seen = [];
  const admin = connect([await serve({ [method]: async (...given) => (seen.push(given), result) })]);
  expect(await admin[method](...args)).toEqual(result);
  expect(seen).toEqual([args]);
});

test('errors keep their code and message, and are not retried elsewhere', async () => {
  const refusing = await serve({
    getVolume: (code) => Promise.reject(new AshlarError(code, `naïve ${code}`)),
    listVolumes: failing(new AshlarError('data-loss', 'no list')),
    deleteVolume: failing(new AshlarError('invalid', `x${'😀'.repeat(100_000)}`)),
    status: failing(new TypeError('a bug')),
  });
  const admin = connect([refusing, await serve({ getVolume: async () => volume })]);
  for (const code of ['invalid', 'not-found', 'exists', 'in-use', 'no-space', 'out-of-range', 'data-loss']) {
    await expect(admin.getVolume(code)).rejects.toMatchObject({ code, message: `naïve ${code}` });
  }
  await expect(admin.listVolumes()).rejects.toMatchObject({ code: 'data-loss', message: 'no list' });
  await expect(admin.deleteVolume('data')).rejects.toMatchObject({ code: 'invalid' });
  await expect(admin.status()).rejects.toThrow('UNKNOWN: a bug');
});

test('a call passes over a dead manager, a silent one and one in a minority', async () => {
  const silent = createServer().listen(0, '127.0.0.1').unref();
  await once(silent, 'listening');
  const minority = await serve({ getVolume: failing(new AshlarError('unavailable', 'no majority')) });
  const good = await serve({ getVolume: async () => volume });
  const admin = connect([await freeAddress(), `127.0.0.1:${silent.address().port}`, minority, good]);
  expect(await admin.getVolume('data')).toEqual(volume);
});

test("status prefers a majority's answer, and falls back on a minority's", async () => {
  const minority = await serve({ status: async () => ({ ...status, majority: false }) });
  expect((await connect([minority, await serve({ status: async () => status })]).status()).majority).toBe(true);
  expect((await connect([minority, await freeAddress()]).status()).majority).toBe(false);
});

test('at the deadline, the error says what each manager did', async () => {
  const dead = await freeAddress();
  const minority = await serve({ getVolume: failing(new AshlarError('unavailable', 'no majority')) });
  await expect(connect([dead, minority], { deadlineMs: 2000 }).getVolume('data')).rejects.toMatchObject({
    code: 'unavailable',
    message: expect.stringContaining(`${dead}: no connection; ${minority}: no majority`),
  });
});

test('a manager that starts during a call is reached', async () => {
  const address = await freeAddress();
  const answer = connect([address]).getVolume('data');
  await new Promise((resolve) => setTimeout(resolve, 300));
  await serveAdmin(address, { getVolume: async () => volume });
  expect(await answer).toEqual(volume);
});

test('100,000 volumes are listed whole and in order', async () => {
  const volumes = Array.from({ length: 100_000 }, (_, id) => ({ ...volume, id, name: `pvc-${id}`.padEnd(40, 'x') }));
  const listed = await connect([await serve({ listVolumes: async () => volumes })], {
    deadlineMs: 55_000,
  }).listVolumes();
  expect(listed).toHaveLength(volumes.length);
  expect(listed.findIndex(({ id }, index) => id !== index)).toBe(-1);
  expect(listed.at(-1)).toEqual(volumes.at(-1));
});

test('a port in use is refused by name', async () => {
  const address = await serve({});
  await expect(serveAdmin(address, {})).rejects.toMatchObject({
    code: 'in-use',
    message: expect.stringContaining(address),
  });
});
