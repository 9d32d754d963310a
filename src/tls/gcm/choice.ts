// OpenSSL uses the vector AES instructions only together with AVX-512. On processors that have the first without the
// second, such as AMD's Zen 3, libgcrypt is faster.
import { getFips, randomBytes } from 'node:crypto';
import { addressOf } from '../../base/buffers.js';
import { type GcmLibrary, KEY_BYTES, TAG_BYTES } from './api.js';
import { loadLibgcrypt } from './libgcrypt.js';
import { openssl } from './openssl.js';

/** Like a large record, it ends within a block. */
const TRIAL_BYTES = 65_505;
const HEADER_BYTES = 5;
const TRIALS = 16;
/** The rival must take no more than this share of the time, so that noise does not decide. */
const LEAD = 0.93;

/** Seals a message, whose start also serves as its nonce and its header. */
function seal(library: GcmLibrary, key: Buffer, message: Buffer, into: Buffer, now: () => number): number {
  const gcm = library.withKey(key, true);
  const [from, to] = [addressOf(message), addressOf(into)];
  try {
    const began = now();
    gcm.start(from, from, HEADER_BYTES);
    gcm.crypt(to, from, message.length);
    gcm.writeTag(to + message.length);
    return now() - began;
  } finally {
    gcm.free();
  }
}

/** `usual`, unless the rival loads, gives the very same bytes, and is clearly faster. */
export function fasterOf(usual: GcmLibrary, loadRival: () => GcmLibrary, now = () => performance.now()): GcmLibrary {
  try {
    const entrants = [usual, loadRival()].map((library) => ({
      library,
      sealed: Buffer.alloc(TRIAL_BYTES + TAG_BYTES),
      ms: Infinity,
    }));
    const [first, second] = [entrants[0]!, entrants[1]!];
    const message = randomBytes(TRIAL_BYTES);
    for (let trial = 0; trial < TRIALS; trial++) {
      const key = randomBytes(KEY_BYTES);
      for (const it of entrants) it.ms = Math.min(it.ms, seal(it.library, key, message, it.sealed, now));
      if (!first.sealed.equals(second.sealed)) return usual;
    }
    return second.ms <= LEAD * first.ms ? second.library : usual;
  } catch {
    return usual;
  }
}

let chosen: GcmLibrary | undefined;

/** Chosen once, in a few milliseconds. A process in FIPS mode stays with its validated library. */
export const gcmLibrary = (): GcmLibrary => (chosen ??= getFips() ? openssl : fasterOf(openssl, loadLibgcrypt));
