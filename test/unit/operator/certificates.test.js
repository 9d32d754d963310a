import { X509Certificate } from 'node:crypto';
import { afterEach, expect, test, vi } from 'vitest';
import { Issuer } from '../../../src/operator/certificates/issuer.js';
import { DAY_MS, filesIn } from '../../../src/operator/certificates/rotation.js';
import { tlsStateOf } from '../../../src/operator/probes.js';
import { parseSpec } from '../../../src/operator/schema.js';
import { digestOf } from '../../../src/tls/bundle.js';
import { node } from './fixtures.js';

vi.mock('../../../src/operator/probes.js');
afterEach(() => vi.useRealTimers());

/** Two pods, each of which loads its Secret only when it is told to. */
function setUp() {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] });
  const names = ['a', 'b'];
  const [secrets, loaded, written] = [new Map(), new Map(), []];
  const pods = names.map((name) => ({
    metadata: { name },
    spec: { nodeName: name, volumes: [{ name: 'tls', secret: { secretName: name } }] },
    status: { phase: 'Running', podIP: name },
  }));
  const writer = {
    cluster: { metadata: { annotations: {} } },
    world: { pods: { list: () => pods }, nodes: { get: node } },
    named: (_, __, name) => ({ metadata: { name } }),
    find: (_, name) => secrets.get(name),
    swap: async (secret) => written.push(secret.metadata.name) && secrets.set(secret.metadata.name, secret),
    patch: async () => {},
  };
  const links = { otherAuthority: 0 };
  tlsStateOf.mockImplementation(async (name) => ({ digest: digestOf(loaded.get(name)), ...links }));
  const identities = new Map(names.map((name) => [name, { role: 'gateway', name }]));
  const issuer = new Issuer();
  const pass = (tls) => issuer.ensure(writer, parseSpec({ tls: { enabled: true, ...tls } }), identities);
  const load = (name) => loaded.set(name, filesIn(secrets.get(name)));
  const authorities = (name) => loaded.get(name)['ca.crt'].match(/-----BEGIN[^]*?END CERTIFICATE-----/g);
  function trusts(one, other) {
    const leaf = new X509Certificate(loaded.get(other)['tls.crt']);
    return authorities(one).some((pem) => leaf.verify(new X509Certificate(pem).publicKey));
  }
  return { writer, links, written, pass, load, authorities, trusts };
}

test('a certificate is written once, and again at half its life or when that is changed', async () => {
  const { pass, written } = setUp();
  const after = async (days, tls) => {
    vi.advanceTimersByTime(days * DAY_MS);
    await pass(tls);
    return written.splice(0);
  };
  expect(await after(0)).toEqual(['ashlar-authority', 'a', 'b']);
  expect([await after(0), await after(182)]).toEqual([[], []]);
  expect(await after(1)).toEqual(['a', 'b']);
  expect(await after(0, { certificateDays: 30 })).toEqual(['a', 'b']);
});

test.each([
  ['on request', (writer) => (writer.cluster.metadata.annotations['ashlar.storage/rotate-authority'] = 'ünï')],
  ['at half its life', () => vi.advanceTimersByTime(1826 * DAY_MS)],
])('the authority is replaced %s, and a pod that is slow to load is trusted all along', async (_, trigger) => {
  const { writer, written, pass, load, authorities, trusts } = setUp();
  await pass();
  ['a', 'b'].forEach(load);
  const [old] = authorities('a');
  trigger(writer);
  for (let round = 1; round <= 40; round++) {
    await pass();
    load('a');
    if (round % 8 === 0) load('b');
    expect([trusts('a', 'b'), trusts('b', 'a')], `round ${round}`).toEqual([true, true]);
    vi.advanceTimersByTime(10_000);
  }
  expect(authorities('b')).toEqual([expect.not.stringContaining(old)]);
  written.length = 0;
  expect([(await pass()).reason, written]).toEqual(['Issued', []]);
});

test('the old authority is trusted for as long as a connection depends on it', async () => {
  const { writer, links, pass, load, authorities } = setUp();
  async function rounds(count) {
    for (let round = 0; round < count; round++) {
      await pass();
      ['a', 'b'].forEach(load);
      vi.advanceTimersByTime(10_000);
    }
  }
  await rounds(1);
  writer.cluster.metadata.annotations['ashlar.storage/rotate-authority'] = 'now';
  while (!filesIn(writer.find('Secret', 'ashlar-authority'))['former.crt']) await rounds(1);
  links.otherAuthority = 1;
  await rounds(10);
  expect(authorities('a')).toHaveLength(2);
  links.otherAuthority = 0;
  await rounds(3);
  expect(authorities('a')).toHaveLength(1);
});
