import koffi from 'koffi';
import { addressOf } from '../../base/buffers.js';
import { assert } from '../../base/errors.js';
import { type Gcm, type GcmLibrary, TAG_BYTES } from './api.js';

const GET_TAG = 0x10;
const SET_TAG = 0x11;

const node = koffi.load(null);
const evp = {
  cipher: node.func('uintptr_t EVP_aes_128_gcm()')() as number,
  create: node.func('uintptr_t EVP_CIPHER_CTX_new()'),
  free: node.func('void EVP_CIPHER_CTX_free(uintptr_t)'),
  init: node.func('int EVP_CipherInit_ex(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)'),
  update: node.func('int EVP_CipherUpdate(uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)'),
  final: node.func('int EVP_CipherFinal_ex(uintptr_t, uintptr_t, uintptr_t)'),
  control: node.func('int EVP_CIPHER_CTX_ctrl(uintptr_t, int, int, uintptr_t)'),
};

const must = (result: unknown): void => assert(result === 1, 'OpenSSL runs AES-GCM');

class OpensslGcm implements Gcm {
  /** Room for the counts that OpenSSL reports. */
  private static readonly counts = new Int32Array(new ArrayBuffer(4));
  private readonly count = addressOf(OpensslGcm.counts);
  private readonly context = evp.create() as number;

  constructor(
    key: Buffer,
    private readonly encrypts: number,
  ) {
    must(evp.init(this.context, evp.cipher, 0, addressOf(key), 0, encrypts));
  }

  start(nonce: number, header: number, headerBytes: number): void {
    must(evp.init(this.context, 0, 0, 0, nonce, this.encrypts));
    must(evp.update(this.context, 0, this.count, header, headerBytes));
  }

  crypt(to: number, from: number, length: number): void {
    must(evp.update(this.context, to, this.count, from, length));
  }

  writeTag(to: number): void {
    must(evp.final(this.context, this.count, this.count));
    must(evp.control(this.context, GET_TAG, TAG_BYTES, to));
  }

  hasTag(at: number): boolean {
    must(evp.control(this.context, SET_TAG, TAG_BYTES, at));
    return evp.final(this.context, this.count, this.count) === 1;
  }

  free(): void {
    evp.free(this.context);
  }
}

/** The one that Node exports. Node's own ciphers would allocate their output. */
export const openssl: GcmLibrary = {
  name: 'OpenSSL',
  withKey: (key, encrypts) => new OpensslGcm(key, Number(encrypts)),
};
