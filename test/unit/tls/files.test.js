import { X509Certificate } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { writeTlsDir } from '../../../src/dev/certificates.js';
import { Bundle, digestOf } from '../../../src/tls/bundle.js';
import { openCredentials } from '../../../src/tls/directory.js';
import { identityOf, ROLES } from '../../../src/tls/identity.js';
import { Refusals } from '../../../src/tls/refusals.js';
import { credentialsFor, DAY, eventually, EXPIRED, filesFor, ours, recordingLog, theirs } from './rig.js';

const good = await filesFor('gateway', 'a');
const secretOf = (files) => files['tls.key'].split('\n')[2];

function dirWith(files) {
  const dir = mkdtempSync(join(tmpdir(), 'ashlar-tls-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  writeTlsDir(dir, files);
  return dir;
}

test('any name comes out of a certificate as it went in', async () => {
  const names = fc.oneof(fc.string({ minLength: 1, unit: 'grapheme' }), fc.string({ minLength: 1 }));
  const property = fc.asyncProperty(fc.constantFrom(...ROLES), names, async (role, name) => {
    const files = await filesFor(role, name);
    expect(identityOf(new X509Certificate(files['tls.crt']))).toEqual({ role, name });
  });
  const examples = ['n'.repeat(253), 'a, URI:ashlar://admin/b', '../"\'%'].map((name) => ['gateway', name]);
  await fc.assert(property, { seed: 1, numRuns: 30, examples });
});

test.each([
  [undefined],
  ['URI:ashlar://king/a'],
  ['URI:ashlar://gateway/%'],
  ['URI:ashlar://gateway/a, URI:ashlar://admin/a'],
  ['DNS:ashlar://admin/a'],
])('%s is no identity', (subjectAltName) => expect(identityOf({ subjectAltName })).toBeUndefined());

test('files from another system may have other line ends, a byte order mark and comments', () => {
  const edited = Object.entries(good).map(([name, text]) => [
    name,
    `\ufeff# ${name}\n${text}`.replaceAll('\n', '\r\n'),
  ]);
  expect(new Bundle(Object.fromEntries(edited)).identity).toEqual({ role: 'gateway', name: 'a' });
});

test.each([
  ['an empty file', () => ({ ...good, 'tls.crt': '' }), /tls.crt does not hold/],
  ['half a key', () => ({ ...good, 'tls.key': good['tls.key'].slice(0, -40) }), /tls.key does not hold/],
  ['a key for a certificate', () => ({ ...good, 'tls.crt': good['tls.key'] }), /tls.crt does not hold/],
  [
    'half an authority',
    () => ({ ...good, 'ca.crt': ours.certificate + theirs.certificate.slice(0, 99) }),
    /ca.crt does/,
  ],
  ['another key', () => ({ ...good, 'tls.key': ours.key }), /not the key of/],
  ['no identity', () => ({ ...good, 'tls.crt': ours.certificate, 'tls.key': ours.key }), /ROLE\/NAME/],
  ['another authority', () => filesFor('gateway', 'a', { trusting: [theirs] }), /not signed by/],
  ['another role', () => filesFor('admin', 'a'), /is for admin "a", not gateway "a"/],
  ['another node', () => filesFor('gateway', 'b'), /is for gateway "b"/],
  ['an expired certificate', () => filesFor('gateway', 'a', EXPIRED), /valid only from/],
  ['a future certificate', () => filesFor('gateway', 'a', { now: Date.now() + DAY }), /valid only from/],
])('%s does not replace good files', async (_, make, cause) => {
  const credentials = await credentialsFor('gateway', 'a');
  const { bundle } = credentials;
  const files = await make();
  expect(() => credentials.replace(files)).toThrow(cause);
  expect(credentials.bundle).toBe(bundle);
});

test('a directory is followed through a bad state to a good one, and no key is shown', async () => {
  const [dir, log, next] = [dirWith(good), recordingLog(), await filesFor('gateway', 'a')];
  const credentials = openCredentials(dir, log, { role: 'gateway', name: 'a' });
  onTestFinished(() => credentials.close());
  writeFileSync(join(dir, 'tls.key'), next['tls.key']);
  await eventually(() => log.lines.join()).toMatch(/kept the certificates in use: tls.key/);
  expect(credentials.bundle.digest).toBe(digestOf(good));
  writeTlsDir(dir, next);
  await eventually(() => credentials.bundle.digest).toBe(digestOf(next));
  for (const files of [good, next])
    expect(log.lines.join() + inspect(credentials.bundle, { depth: 9 })).not.toContain(secretOf(files));
});

test('a process starts on an expired certificate, but not on a missing one or that of another', async () => {
  const [dir, log] = [dirWith(await filesFor('gateway', 'a', EXPIRED)), recordingLog()];
  expect(() => openCredentials(join(dir, 'none'), log)).toThrow(/cannot use the certificates in .*ca.crt/);
  expect(() => openCredentials(dir, log, { role: 'gateway', name: 'b' })).toThrow(
    /is for gateway "a", not gateway "b"/,
  );
  expect(() => openCredentials(dir, log, { role: 'manager' })).toThrow(/not manager/);
  const credentials = openCredentials(dir, log, { role: 'gateway' });
  onTestFinished(() => credentials.close());
  await eventually(() => log.lines.join()).toMatch(/certificate is not valid now/);
});

test('a flood of refusals is counted in full, and logged in part', () => {
  const log = recordingLog();
  const refusals = new Refusals(log);
  for (let n = 0; n < 1000; n++) refusals.add('foreign', { address: `peer-${n >> 1}` }, 'why');
  refusals.add('role', { address: 'peer-0' }, 'why');
  expect([refusals.counts.get('foreign'), log.lines.length]).toEqual([1000, 9]);
});
