// The records of TLS 1.3 under AES-128-GCM (RFC 8446, 5.2 and 5.3), by the OpenSSL that Node exports. Node's own
// ciphers allocate their output, and its TLS sockets copy each byte several times at each end.
import { createHmac } from 'node:crypto';
import koffi from 'koffi';
import { addressOf } from '../base/buffers.js';
import { assert } from '../base/errors.js';

export const RECORD_HEADER_BYTES = 5;
/** The most that a record holds: by the standard, and between peers that have agreed on `LARGE_RECORDS`. */
export const CONTENT_BYTES = { standard: 2 ** 14, large: 2 ** 16 - 32 };
/** The name for ALPN. A record takes eleven calls into OpenSSL, which at 16 KiB cost half as much as its cipher. */
export const LARGE_RECORDS = 'ashlar-large-records';
const TAG_BYTES = 16;
/** The header, the content's type and the tag. */
export const RECORD_OVERHEAD = RECORD_HEADER_BYTES + 1 + TAG_BYTES;
export const ContentType = { alert: 21, handshake: 22, data: 23 } as const;

const LEGACY_VERSION = 0x0303;
const KEY_BYTES = 16;
const NONCE_BYTES = 12;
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

/** A record's nonce, then room for the counts that OpenSSL reports. Addresses are passed, since that is quickest. */
const scratch = Buffer.from(new ArrayBuffer(NONCE_BYTES + 4));
const NONCE = addressOf(scratch);
const COUNT = NONCE + NONCE_BYTES;

/** Finding an address takes a call, and most records use the buffers of the one before. */
function rememberingLast(): (buffer: Buffer) => number {
  let last: Buffer | undefined;
  let address = 0;
  return (buffer) => (buffer === last ? address : (address = addressOf((last = buffer))));
}
const sourceAt = rememberingLast();
const targetAt = rememberingLast();

const must = (result: unknown): void => assert(result === 1, 'OpenSSL runs AES-GCM');

/** HKDF-Expand-Label (7.1), for no more than one block of SHA-256. */
function expand(secret: Buffer, label: string, length: number): Buffer {
  const name = Buffer.from(`tls13 ${label}`);
  const hmac = createHmac('sha256', secret)
    .update(Buffer.of(0, length, name.length))
    .update(name);
  return hmac.update(Buffer.of(0, 1)).digest().subarray(0, length);
}

/** The whole length of the record whose header is at `at`. */
export const recordBytes = (bytes: Buffer, at: number): number => RECORD_HEADER_BYTES + bytes.readUInt16BE(at + 3);

/** Whether a sound record can be that long. */
export const isRecordLength = (bytes: number, contentBytes = CONTENT_BYTES.large): boolean =>
  bytes >= RECORD_OVERHEAD && bytes <= RECORD_OVERHEAD + contentBytes;

/** One direction of a connection. It holds memory of OpenSSL's until `free`. */
abstract class TrafficKey {
  #context = evp.create() as number;
  readonly #iv: Buffer;
  #sequence = 0;

  constructor(
    secret: Buffer,
    private readonly encrypts: 0 | 1,
  ) {
    this.#iv = expand(secret, 'iv', NONCE_BYTES);
    const key = expand(secret, 'key', KEY_BYTES);
    must(evp.init(this.context, evp.cipher, 0, addressOf(key), 0, encrypts));
    key.fill(0);
  }

  free(): void {
    evp.free(this.#context);
    this.#context = 0;
  }

  protected get context(): number {
    assert(this.#context !== 0, 'a key is used only while it is held');
    return this.#context;
  }

  /** Starts the next record, whose header is at this address. No nonce is given twice. */
  protected next(header: number): void {
    const sequence = this.#sequence++;
    scratch.writeInt32BE(this.#iv.readInt32BE(0), 0);
    scratch.writeInt32BE(this.#iv.readInt32BE(4) ^ Math.floor(sequence / 2 ** 32), 4);
    scratch.writeInt32BE(this.#iv.readInt32BE(8) ^ sequence, 8);
    must(evp.init(this.context, 0, 0, 0, NONCE, this.encrypts));
    must(evp.update(this.context, 0, COUNT, header, RECORD_HEADER_BYTES));
  }
}

/** Makes a record of data in three steps: `begin`, `add` until it has its content, and `end`. */
export class Sealer extends TrafficKey {
  private to = 0;
  private typeAt = 0;

  constructor(secret: Buffer) {
    super(secret, 1);
  }

  /** The record will take `length + RECORD_OVERHEAD` bytes of `into`, which the caller keeps until `end`. */
  begin(into: Buffer, at: number, length: number): void {
    const bytes = length + RECORD_OVERHEAD;
    assert(isRecordLength(bytes) && at + bytes <= into.length, 'a record fits');
    into[at] = into[at + RECORD_HEADER_BYTES + length] = ContentType.data;
    into.writeUInt16BE(LEGACY_VERSION, at + 1);
    into.writeUInt16BE(bytes - RECORD_HEADER_BYTES, at + 3);
    const header = targetAt(into) + at;
    this.next(header);
    this.to = header + RECORD_HEADER_BYTES;
    this.typeAt = this.to + length;
  }

  add(from: Buffer, at: number, length: number): void {
    assert(at >= 0 && at + length <= from.length && this.to + length <= this.typeAt, 'content lies within its record');
    must(evp.update(this.context, this.to, COUNT, sourceAt(from) + at, length));
    this.to += length;
  }

  end(): void {
    const { context, typeAt } = this;
    assert(this.to === typeAt, 'a record has all its content');
    must(evp.update(context, typeAt, COUNT, typeAt, 1));
    must(evp.final(context, COUNT, COUNT));
    must(evp.control(context, GET_TAG, TAG_BYTES, typeAt + 1));
  }
}

export class Opener extends TrafficKey {
  constructor(secret: Buffer) {
    super(secret, 0);
  }

  /** The room that `open` needs for a record of this length. */
  static roomFor(bytes: number): number {
    return bytes - RECORD_HEADER_BYTES - TAG_BYTES;
  }

  /**
   * Decrypts the record at `at` to byte `to` of `into`, and returns the length of its content, which its type follows
   * there. -1 means that it is not the next one under this key, and that nothing in `into` may be believed.
   */
  open(from: Buffer, at: number, into: Buffer, to = 0): number {
    const bytes = recordBytes(from, at);
    if (!isRecordLength(bytes) || from[at] !== ContentType.data) return -1;
    const inner = Opener.roomFor(bytes);
    assert(at + bytes <= from.length && to + inner <= into.length, 'a record is whole, and has room');
    const header = sourceAt(from) + at;
    const { context } = this;
    this.next(header);
    must(evp.update(context, targetAt(into) + to, COUNT, header + RECORD_HEADER_BYTES, inner));
    must(evp.control(context, SET_TAG, TAG_BYTES, header + RECORD_HEADER_BYTES + inner));
    if (evp.final(context, COUNT, COUNT) !== 1) return -1;
    let length = inner - 1;
    // Padding.
    while (length >= 0 && into[to + length] === 0) length--;
    return length;
  }
}
