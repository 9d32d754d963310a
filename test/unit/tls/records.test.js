import { createCipheriv, createHmac } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadLibgcrypt } from '../../../src/tls/gcm/libgcrypt.js';
import { openssl } from '../../../src/tls/gcm/openssl.js';
import { ContentType, Opener, RECORD_OVERHEAD, Sealer } from '../../../src/tls/records.js';

const SECRET = Buffer.alloc(32, 7);

/** A record as RFC 8446 lays it out, by Node's cipher. */
function byTheBook(sequence, inner) {
  const expand = (info) => createHmac('sha256', SECRET).update(Buffer.from(info, 'latin1')).digest();
  const nonce = expand('\x00\x0c\x08tls13 iv\x00\x01').subarray(0, 12);
  nonce.writeBigUInt64BE(nonce.readBigUInt64BE(4) ^ BigInt(sequence), 4);
  const cipher = createCipheriv('aes-128-gcm', expand('\x00\x10\x09tls13 key\x00\x01').subarray(0, 16), nonce);
  const header = Buffer.of(23, 3, 3, (inner.length + 16) >> 8, (inner.length + 16) & 255);
  return Buffer.concat([header, cipher.setAAD(header).update(inner), cipher.final(), cipher.getAuthTag()]);
}

describe.each([
  ['OpenSSL', () => openssl],
  ['libgcrypt', loadLibgcrypt],
])('by %s', (_, load) => {
  function keyOf(Kind) {
    const key = new Kind(SECRET, load());
    onTestFinished(() => key.free());
    return key;
  }

  test('each record has a nonce of its own, however its content is cut', () => {
    const [sealer, content] = [keyOf(Sealer), Buffer.alloc(200, 'content')];
    const record = Buffer.alloc(content.length + RECORD_OVERHEAD);
    for (let sequence = 0; sequence < 600; sequence++) {
      const cut = 1 + (sequence % 199);
      sealer.begin(record, 0, content.length);
      sealer.add(content, 0, cut);
      sealer.add(content, cut, content.length - cut);
      sealer.end();
      expect(record.equals(byTheBook(sequence, Buffer.concat([content, Buffer.of(ContentType.data)])))).toBe(true);
    }
  });

  test('padding is dropped, and a record of nothing else is refused', () => {
    const [opener, into] = [keyOf(Opener), Buffer.alloc(64, 0xff)];
    expect(opener.open(byTheBook(0, Buffer.of(1, 0, ContentType.data, 0, 0, 0)), 0, into, 8)).toBe(2);
    expect([...into.subarray(7, 11)]).toEqual([0xff, 1, 0, ContentType.data]);
    expect(opener.open(byTheBook(1, Buffer.alloc(5)), 0, into, 8)).toBe(-1);
  });

  test('the library is given no memory beyond a buffer, and no key that has been freed', () => {
    const [sealer, opener, record] = [keyOf(Sealer), keyOf(Opener), byTheBook(0, Buffer.alloc(10, ContentType.data))];
    expect(() => sealer.begin(Buffer.alloc(RECORD_OVERHEAD + 9), 0, 10)).toThrow('a record fits');
    sealer.begin(Buffer.alloc(100), 0, 10);
    expect(() => sealer.add(Buffer.alloc(9), 0, 10)).toThrow('within its record');
    expect(() => sealer.add(Buffer.alloc(11), 0, 11)).toThrow('within its record');
    expect(() => sealer.end()).toThrow('all its content');
    expect(() => opener.open(record.subarray(0, -1), 0, Buffer.alloc(10))).toThrow('is whole');
    expect(() => opener.open(record, 0, Buffer.alloc(10), 1)).toThrow('has room');
    opener.free();
    expect(() => opener.open(record, 0, Buffer.alloc(10))).toThrow('while it is held');
  });

  test('a record of any length opens, unless one bit of it is changed', () => {
    for (const length of [0, 1, 15, 16, 255, 256, 4096, 16_383, 65_504]) {
      const inner = Buffer.concat([Buffer.alloc(length, `of ${length}`), Buffer.of(ContentType.data)]);
      const [record, into] = [byTheBook(0, inner), Buffer.alloc(inner.length)];
      expect(keyOf(Opener).open(record, 0, into)).toBe(length);
      expect(into.equals(inner)).toBe(true);
      for (const at of [1, 5, record.length >> 1, record.length - 17, record.length - 16, record.length - 1]) {
        const changed = Buffer.from(record);
        changed[at] ^= 1;
        expect(keyOf(Opener).open(changed, 0, into), `byte ${at} of ${record.length}`).toBe(-1);
      }
    }
  });
});
