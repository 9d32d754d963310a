import koffi from 'koffi';
import { addressOf } from '../../base/buffers.js';
import { assert } from '../../base/errors.js';
import { type Gcm, type GcmLibrary, NONCE_BYTES, TAG_BYTES } from './api.js';

/** The first with code for the processor's vector AES instructions. */
const LEAST_VERSION = '1.10.0';
const AES_128 = 7;
const MODE_GCM = 9;

function bind() {
  const library = koffi.load('libgcrypt.so.20');
  const withBytes = (name: string) => library.func(`unsigned int gcry_cipher_${name}(uintptr_t, uintptr_t, size_t)`);
  const crypt = (name: string) =>
    library.func(`unsigned int gcry_cipher_${name}(uintptr_t, uintptr_t, size_t, uintptr_t, size_t)`);
  return {
    /** It also initialises the library. */
    checkVersion: library.func('const char *gcry_check_version(const char *)'),
    open: library.func('unsigned int gcry_cipher_open(_Out_ uintptr_t *, int, int, unsigned int)'),
    close: library.func('void gcry_cipher_close(uintptr_t)'),
    setKey: withBytes('setkey'),
    setNonce: withBytes('setiv'),
    authenticate: withBytes('authenticate'),
    encrypt: crypt('encrypt'),
    decrypt: crypt('decrypt'),
    getTag: withBytes('gettag'),
    checkTag: withBytes('checktag'),
  };
}
type Calls = ReturnType<typeof bind>;

const must = (error: unknown): void => assert(error === 0, 'libgcrypt runs AES-GCM');

class LibgcryptGcm implements Gcm {
  private readonly handle: number;
  private readonly cipher: Calls['encrypt'];

  constructor(
    private readonly calls: Calls,
    key: Buffer,
    encrypts: boolean,
  ) {
    const opened = [0];
    must(calls.open(opened, AES_128, MODE_GCM, 0));
    this.handle = opened[0]!;
    this.cipher = encrypts ? calls.encrypt : calls.decrypt;
    must(calls.setKey(this.handle, addressOf(key), key.length));
  }

  start(nonce: number, header: number, headerBytes: number): void {
    must(this.calls.setNonce(this.handle, nonce, NONCE_BYTES));
    must(this.calls.authenticate(this.handle, header, headerBytes));
  }

  crypt(to: number, from: number, length: number): void {
    must(this.cipher(this.handle, to, length, from, length));
  }

  writeTag(to: number): void {
    must(this.calls.getTag(this.handle, to, TAG_BYTES));
  }

  hasTag(at: number): boolean {
    return this.calls.checkTag(this.handle, at, TAG_BYTES) === 0;
  }

  free(): void {
    this.calls.close(this.handle);
  }
}

/** The system's own. Throws if it has none, or too old a one. */
export function loadLibgcrypt(): GcmLibrary {
  const calls = bind();
  if (!calls.checkVersion(LEAST_VERSION)) throw new Error(`libgcrypt is older than ${LEAST_VERSION}`);
  return { name: 'libgcrypt', withKey: (key, encrypts) => new LibgcryptGcm(calls, key, encrypts) };
}
