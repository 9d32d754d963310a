// The records of TLS 1.3 under AES-128-GCM (RFC 8446, 5.2 and 5.3). Node's own TLS sockets copy each byte several
// times at each end.
import { createHmac } from 'node:crypto';
import { addressOf } from '../base/buffers.js';
import { assert } from '../base/errors.js';
import { type Gcm, type GcmLibrary, KEY_BYTES, NONCE_BYTES, TAG_BYTES } from './gcm/api.js';
import { gcmLibrary } from './gcm/choice.js';

export const RECORD_HEADER_BYTES = 5;
/** The most that a record holds: by the standard, and between peers that have agreed on `LARGE_RECORDS`. */
export const CONTENT_BYTES = { standard: 2 ** 14, large: 2 ** 16 - 32 };
/** The name for ALPN. A record takes some ten foreign calls, which at 16 KiB cost half as much as its cipher. */
export const LARGE_RECORDS = 'ashlar-large-records';
/** The header, the content's type and the tag. */
export const RECORD_OVERHEAD = RECORD_HEADER_BYTES + 1 + TAG_BYTES;
export const ContentType = { alert: 21, handshake: 22, data: 23 } as const;

const LEGACY_VERSION = 0x0303;

const nonce = new DataView(new ArrayBuffer(NONCE_BYTES));
const NONCE = addressOf(nonce);

/** Finding an address takes a call, and most records use the buffers of the one before. */
function rememberingLast(): (buffer: Buffer) => number {
  let last: Buffer | undefined;
  let address = 0;
  return (buffer) => (buffer === last ? address : (address = addressOf((last = buffer))));
}
const sourceAt = rememberingLast();
const targetAt = rememberingLast();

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

/** One direction of a connection. It holds memory of the library's until `free`. */
abstract class TrafficKey {
  #gcm: Gcm | undefined;
  readonly #iv: number[];
  #sequence = 0;

  constructor(secret: Buffer, encrypts: boolean, library: GcmLibrary) {
    const iv = expand(secret, 'iv', NONCE_BYTES);
    this.#iv = [0, 4, 8].map((at) => iv.readInt32BE(at));
    const key = expand(secret, 'key', KEY_BYTES);
    this.#gcm = library.withKey(key, encrypts);
    key.fill(0);
  }

  free(): void {
    this.#gcm?.free();
    this.#gcm = undefined;
  }

  protected get gcm(): Gcm {
    assert(this.#gcm, 'a key is used only while it is held');
    return this.#gcm;
  }

  /** Starts the next record, whose header is at this address. No nonce is given twice. */
  protected next(header: number): void {
    const sequence = this.#sequence++;
    nonce.setInt32(0, this.#iv[0]!);
    nonce.setInt32(4, this.#iv[1]! ^ Math.floor(sequence / 2 ** 32));
    nonce.setInt32(8, this.#iv[2]! ^ sequence);
    this.gcm.start(NONCE, header, RECORD_HEADER_BYTES);
  }
}

/** Makes a record of data in three steps: `begin`, `add` until it has its content, and `end`. */
export class Sealer extends TrafficKey {
  private to = 0;
  private typeAt = 0;

  constructor(secret: Buffer, library = gcmLibrary()) {
    super(secret, true, library);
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
    this.gcm.crypt(this.to, sourceAt(from) + at, length);
    this.to += length;
  }

  end(): void {
    const { gcm, typeAt } = this;
    assert(this.to === typeAt, 'a record has all its content');
    gcm.crypt(typeAt, typeAt, 1);
    gcm.writeTag(typeAt + 1);
  }
}

export class Opener extends TrafficKey {
  constructor(secret: Buffer, library = gcmLibrary()) {
    super(secret, false, library);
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
    const { gcm } = this;
    this.next(header);
    gcm.crypt(targetAt(into) + to, header + RECORD_HEADER_BYTES, inner);
    if (!gcm.hasTag(header + RECORD_HEADER_BYTES + inner)) return -1;
    let length = inner - 1;
    // Padding.
    while (length >= 0 && into[to + length] === 0) length--;
    return length;
  }
}
