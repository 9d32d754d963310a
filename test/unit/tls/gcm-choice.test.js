import { expect, test } from 'vitest';
import { fasterOf } from '../../../src/tls/gcm/choice.js';
import { loadLibgcrypt } from '../../../src/tls/gcm/libgcrypt.js';
import { openssl } from '../../../src/tls/gcm/openssl.js';

/** The name of the winner, when OpenSSL takes 100 ms for a message and libgcrypt as long as `rivalMs` says. */
function winner(rivalMs, change = () => {}) {
  let time = 0;
  const timed = (library, ms, alter) => ({
    name: library.name,
    withKey(...args) {
      const gcm = library.withKey(...args);
      const crypt = gcm.crypt.bind(gcm);
      gcm.crypt = (...range) => ((time += ms()), crypt(...range));
      alter?.(gcm);
      return gcm;
    },
  });
  const usual = timed(openssl, () => 100);
  const rival = timed(loadLibgcrypt(), rivalMs, change);
  return fasterOf(
    usual,
    () => rival,
    () => time,
  ).name;
}

const fail = () => {
  throw new Error('not here');
};

test('libgcrypt is taken only if it is clearly faster', () => {
  expect([80, 97, 150].map((ms) => winner(() => ms))).toEqual(['libgcrypt', 'OpenSSL', 'OpenSSL']);
});

test('trials in which the process was interrupted do not count', () => {
  let trial = 0;
  expect(winner(() => (trial++ === 5 ? 80 : 5000))).toBe('libgcrypt');
});

test('a library that is missing, fails or gives other bytes is not taken, however fast', () => {
  const quick = () => 1;
  expect(fasterOf(openssl, fail)).toBe(openssl);
  expect(winner(quick, (gcm) => (gcm.start = fail))).toBe('OpenSSL');
  expect(winner(quick, (gcm) => (gcm.writeTag = () => {}))).toBe('OpenSSL');
});
