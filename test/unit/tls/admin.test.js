import { expect, onTestFinished, test } from 'vitest';
import { connectAdmin } from '../../../src/admin/client.js';
import { serveAdmin } from '../../../src/admin/server.js';
import { credentialsFor, eventually, EXPIRED, filesFor, freeAddress, ours, refused, theirs } from './rig.js';

const BOTH = { trusting: [ours, theirs] };

/** A manager whose volumes are each published to the node of the same name. */
async function manager(tls, overrides = {}) {
  const [address, done] = [await freeAddress(), []];
  const record = (method) => async (name) => void done.push(`${method} ${name}`);
  const admin = {
    status: async () => ({ majority: true }),
    getVolume: async (name) => ({ name, publications: [{ node: name }] }),
    listVolumes: async () => [],
    ...Object.fromEntries(['markInitialised', 'deleteVolume', 'publishVolume', 'setNode'].map((m) => [m, record(m)])),
    ...overrides,
  };
  await serveAdmin(address, admin, tls);
  const connect = (tls, deadlineMs) => {
    const client = connectAdmin([address], { tls, deadlineMs });
    onTestFinished(() => client.close());
    return client;
  };
  return { connect, done };
}

test.each([
  ['admin', ['status', 'getVolume', 'listVolumes', 'markInitialised', 'deleteVolume', 'publishVolume', 'setNode']],
  ['operator', ['status', 'getVolume', 'listVolumes', 'setNode']],
  ['csi-controller', ['status', 'getVolume', 'listVolumes', 'deleteVolume', 'publishVolume']],
  ['csi-node', ['status', 'getVolume', 'markInitialised']],
  ['gateway', []],
  ['chunk-server', []],
  ['manager', []],
])('%s may call %j', async (role, expected) => {
  const server = await credentialsFor('manager', 'm');
  const client = (await manager(server)).connect(await credentialsFor(role, 'a'));
  const methods = ['status', 'getVolume', 'listVolumes', 'markInitialised', 'deleteVolume', 'publishVolume', 'setNode'];
  const allowed = [];
  for (const method of methods) {
    await client[method]('a', method === 'setNode' ? {} : 'a').then(
      () => allowed.push(method),
      (error) => expect(error).toMatchObject({ code: 'denied', message: expect.stringContaining(method) }),
    );
  }
  expect(allowed).toEqual(expected);
  expect(server.refusals.counts.get('role')).toBe(methods.length - expected.length);
});

test("a CSI node cannot touch another node's volume", async () => {
  const server = await credentialsFor('manager', 'm');
  const { connect, done } = await manager(server);
  const client = connect(await credentialsFor('csi-node', 'a'));
  await expect(client.getVolume('b')).rejects.toMatchObject({ code: 'denied' });
  await expect(client.markInitialised('b')).rejects.toThrow(/b is not published to its node/);
  expect([done, server.refusals.counts.get('node')]).toEqual([[], 2]);
});

test.each([
  ['no-certificate', () => undefined, /no connection/],
  ['foreign', () => credentialsFor('admin', 'a', { by: theirs }), /from no authority/],
  ['expired', () => credentialsFor('admin', 'a', EXPIRED), /our certificate is valid only/],
])('a caller is refused: %s', async (reason, credentials, cause) => {
  const server = await credentialsFor('manager', 'm');
  const { connect, done } = await manager(server);
  const client = connect(await credentials(), 500);
  await eventually(() => client.deleteVolume('a').catch((error) => error.message)).toMatch(cause);
  await eventually(() => refused(server)).toEqual([reason]);
  expect(done).toEqual([]);
});

test('only a manager passes for one', async () => {
  const { connect, done } = await manager(await credentialsFor('gateway', 'a'));
  const client = connect(await credentialsFor('admin', 'a'), 500);
  await eventually(() => client.deleteVolume('a').catch((error) => error.message)).toMatch(
    /role is gateway, not manager/,
  );
  expect(done).toEqual([]);
});

test('a call under way outlasts new certificates on both sides, and the next uses them', async () => {
  const [server, caller] = [await credentialsFor('manager', 'm', BOTH), await credentialsFor('admin', 'a', BOTH)];
  const waiting = [];
  const { connect } = await manager(server, { deleteVolume: () => new Promise((resolve) => waiting.push(resolve)) });
  const client = connect(caller);
  const call = client.deleteVolume('a');
  await eventually(() => waiting.length).toBe(1);
  const renewed = [
    await filesFor('manager', 'm', { by: theirs, ...BOTH }),
    await filesFor('admin', 'a', { by: theirs, ...BOTH }),
  ];
  server.replace(renewed[0]);
  await client.status();
  caller.replace(renewed[1]);
  await client.status();
  waiting[0]();
  await call;
  expect(waiting.length).toBe(1);
  await eventually(() => [server.sessions.size, caller.sessions.size]).toEqual([1, 1]);
  server.replace({ ...renewed[0], 'ca.crt': theirs.certificate });
  caller.replace({ ...renewed[1], 'ca.crt': theirs.certificate });
  await client.status();
  expect([refused(server), refused(caller)]).toEqual([[], []]);
});
