import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { checkName, checkSpec, parseSettings, roundSize } from '../../src/admin/spec.js';
import { AshlarError } from '../../src/base/errors.js';
import { GiB, MAX_VOLUME_BYTES, MiB, TiB } from '../../src/base/geometry.js';
import { formatSize, parseDuration, parseSize } from '../../src/base/units.js';

describe('sizes', () => {
  test.each([
    ['1.5Gi', 1.5 * GiB],
    ['1GiB', GiB],
    [' 1 gib ', GiB],
    ['.5Ti', TiB / 2],
    ['1G', 1e9],
    ['1.1GB', 1.1e9],
    ['100m', 1e8],
    ['1000000', 1e6],
    ['512B', 512],
    ['0.1Ki', 103],
  ])('%j is %d bytes', (text, bytes) => expect(parseSize(text)).toBe(bytes));

  test.each(['', 'Gi', '-1Gi', '1,5Gi', '1.2.3', '1Xi', '1i', '0x10', 'NaN', '1Gi1', '9999Pi', '9'.repeat(1e6)])(
    'bad size %# is refused',
    (text) => expect(() => parseSize(text)).toThrow(/^.{0,160}(not a size|too large)/),
  );

  test('are shown in the largest unit that fits', () => {
    const shown = [0, 1023, 1024, 1.5 * MiB, GiB - 1, 16 * TiB].map(formatSize);
    expect(shown).toEqual(['0 B', '1023 B', '1 KiB', '1.5 MiB', '1 GiB', '16 TiB']);
  });

  test('a shown size reads back within its rounding', () => {
    const close = (bytes) => Math.abs(parseSize(formatSize(bytes)) - bytes) <= bytes / 100;
    fc.assert(fc.property(fc.integer({ min: 0, max: 2 ** 52 }), close), { seed: 1 });
  });

  test('a volume is whole blocks, within the limit', () => {
    expect([1, 4096, 1e6, MAX_VOLUME_BYTES].map(roundSize)).toEqual([4096, 4096, 1_003_520, MAX_VOLUME_BYTES]);
    for (const bytes of [0, -4096, NaN]) expect(() => roundSize(bytes)).toThrow('more than 0');
    expect(() => roundSize(MAX_VOLUME_BYTES + 1)).toThrow('at most 16 TiB');
  });
});

test('durations need a unit, and fit a timer', () => {
  const texts = ['0', '0s', '250ms', '1.5s', '10m', '1h 30m', '24d'];
  expect(texts.map(parseDuration)).toEqual([0, 0, 250, 1500, 600_000, 5_400_000, 2_073_600_000]);
  for (const text of ['', '30', '-1s', '1h30', 's', 'x1s']) expect(() => parseDuration(text)).toThrow('not a duration');
  expect(() => parseDuration('25d')).toThrow('the limit is 24d');
});

test('names are safe in URIs, paths and labels', () => {
  for (const name of ['a', 'pvc-0b5c2f3e-1d', 'Sanity_1.A', 'x'.repeat(128)])
    expect(() => checkName(name)).not.toThrow();
  for (const name of ['', '..', '-rf', 'a/b', 'a b', 'a?b', 'a%20', 'a"', 'é', 'a\n']) {
    expect(() => checkName(name)).toThrow('not a volume name');
  }
  expect(() => checkName('x'.repeat(129))).toThrow('at most 128');
});

describe('settings', () => {
  test('have defaults, with minReplicas following replicas', () => {
    expect(parseSettings({})).toEqual({
      protocol: 'mirror',
      replicas: 3,
      shared: false,
      minReplicas: 2,
      readQuorum: 1,
      writeQuorum: 3,
      dissemination: 'auto',
      failureDomain: '',
      ioDeadlineMs: 0,
    });
    expect(['1', '2', '7'].map((replicas) => parseSettings({ replicas }).minReplicas)).toEqual([1, 1, 2]);
  });

  test('take every parameter', () => {
    const same = { protocol: 'mirror', dissemination: 'fanout', failureDomain: 'topology.kubernetes.io/zone' };
    const parsed = parseSettings({ ...same, replicas: '5', minReplicas: '5', ioDeadline: '30s' });
    expect(parsed).toMatchObject({ ...same, replicas: 5, minReplicas: 5, ioDeadlineMs: 30_000 });
  });

  test('of quorum default to majorities, which a shared volume must keep', () => {
    const quorum = { protocol: 'quorum', replicas: '5' };
    expect(parseSettings(quorum, true)).toMatchObject({ shared: true, readQuorum: 3, writeQuorum: 3, minReplicas: 3 });
    const skewed = { ...quorum, readQuorum: '2', writeQuorum: '4' };
    expect(parseSettings(skewed)).toMatchObject({ readQuorum: 2, writeQuorum: 4, minReplicas: 4 });
    expect(() => parseSettings(skewed, true)).toThrow('a shared volume needs majorities');
    expect(() => parseSettings({ ...quorum, dissemination: 'ring' }, true)).toThrow('ask every replica directly');
  });

  test.each([
    [{ numberOfReplicas: '3' }, 'unknown parameter "numberOfReplicas"'],
    [{ protocol: 'raid5' }, 'unknown protocol "raid5"'],
    [{ readQuorum: '2' }, 'use protocol "quorum"'],
    [{ protocol: 'quorum', replicas: '5', readQuorum: '2', writeQuorum: '2' }, '2 + 2 is not more than 5'],
    [{ protocol: 'quorum', writeQuorum: '1' }, 'readQuorum + writeQuorum must be more than replicas'],
    [{ protocol: 'quorum', writeQuorum: '4' }, 'writeQuorum must be from 1 to replicas (3)'],
    [{ protocol: 'quorum', minReplicas: '1' }, 'instead of minReplicas'],
    [{ dissemination: 'star' }, 'unknown dissemination'],
    [{ replicas: '0' }, /replicas.*1 to 7/],
    [{ replicas: '8' }, /replicas.*1 to 7/],
    [{ replicas: '2.5' }, /replicas.*whole number/],
    [{ minReplicas: '4' }, 'from 1 to replicas (3)'],
    [{ failureDomain: 'a b' }, 'failureDomain'],
    [{ ioDeadline: '30' }, /ioDeadline.*not a duration/],
  ])('%j is refused', (parameters, message) => expect(() => parseSettings(parameters)).toThrow(message));

  test('any text gives valid settings or an expected error', () => {
    const key = fc.constantFrom('protocol', 'replicas', 'minReplicas', 'failureDomain', 'ioDeadline', '__proto__');
    const value = fc.oneof(fc.string(), fc.constantFrom('1', '3', 'mirror', '5s'));
    const check = (parameters) => {
      let settings;
      try {
        settings = parseSettings(parameters);
      } catch (error) {
        return error instanceof AshlarError && error.code === 'invalid';
      }
      return checkSpec({ name: 'a', sizeBytes: 4096, ...settings });
    };
    fc.assert(fc.property(fc.dictionary(key, value, { maxKeys: 2 }), check), { seed: 1, numRuns: 500 });
  });

  test.each([
    { sizeBytes: 4097 },
    { replicas: 0 },
    { minReplicas: 0 },
    { ioDeadlineMs: -1 },
    { protocol: '' },
    { name: '' },
  ])('a spec from the wire with %j is refused', (change) => {
    expect(() => checkSpec({ name: 'a', sizeBytes: 4096, ...parseSettings({}), ...change })).toThrow(AshlarError);
  });
});
