import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { AshlarError } from '../../../src/base/errors.js';
import { serveNbd } from '../../../src/nbd/server.js';

export const MiB = 2 ** 20;
export const SIZE = 64 * MiB;
export const quiet = { debug() {}, info() {}, warn() {}, error() {} };
export const tick = () => new Promise(setImmediate);
export const until = (condition) => vi.waitUntil(condition, { timeout: 30_000, interval: 5 });

/** A volume in memory that records how it is used. `schedule(finish, offset, length)` decides how each call ends. */
export class MemoryVolume {
  bytes = Buffer.alloc(SIZE);
  schedule = (finish) => finish();
  tenure = 'first';
  readOnly = false;
  contested = false;
  /** Whether a write of less than a MiB counts as a part. */
  hasParts = false;
  handles = 0;
  running = 0;
  runningBytes = 0;
  /** Breaches of the `BlockDevice` contract. */
  breaches = [];

  open(onRevoked) {
    let running = 0;
    const call = (offset, length, dataBytes, done, effect) => {
      if (offset % 512 || length % 512 || length <= 0 || offset + length > SIZE) this.breaches.push({ offset, length });
      const count = (sign) => {
        running += sign;
        this.running += sign;
        this.runningBytes += sign * dataBytes;
      };
      count(1);
      const finish = (error) => {
        count(-1);
        done(error, error ? undefined : effect(this.bytes.subarray(offset, offset + length)));
      };
      this.schedule(finish, offset, length);
    };
    const halves = (range) => [Buffer.from(range.subarray(0, 100)), Buffer.from(range.subarray(100))];
    const sectors = (range) =>
      Array.from({ length: range.length / 512 }, (_, i) => ({ length: 512, allocated: range[i * 512] !== 0 }));
    this.handles++;
    this.revoke = onRevoked;
    const flag = (name) => this[name];
    return {
      get contested() {
        return flag('contested');
      },
      isPart: (offset, length) => this.hasParts && length < MiB,
      size: SIZE,
      tenure: this.tenure,
      readOnly: this.readOnly,
      read: (offset, length, done) => call(offset, length, length, done, halves),
      write: (offset, data, done) => call(offset, data.length, data.length, done, (range) => range.set(data)),
      zero: (offset, length, done) => call(offset, length, 0, done, (range) => void range.fill(0)),
      extents: (offset, length, done) => call(offset, length, 0, done, sectors),
      close: () => {
        if (running > 0) this.breaches.push('closed while busy');
        this.handles--;
      },
    };
  }

  /** Holds every call until the result is called. */
  stall() {
    const held = [];
    this.schedule = (finish) => held.push(finish);
    return () => {
      this.schedule = (finish) => finish();
      for (const finish of held) finish();
    };
  }
}

export function scratch() {
  const dir = mkdtempSync(join(tmpdir(), 'ashlar-nbd-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  return dir;
}

/** Serves the volumes `a` and `b` until the test ends. */
export async function serve(overrides = {}) {
  const volumes = { a: new MemoryVolume(), b: new MemoryVolume() };
  const find = (name) => {
    if (!Object.hasOwn(volumes, name)) throw new AshlarError('not-found', `there is no volume ${name}`);
    return volumes[name];
  };
  const exports = {
    list: async () => Object.keys(volumes),
    size: async (name) => find(name).bytes.length,
    open: async (name, signal, onRevoked) => find(name).open(onRevoked),
    ...overrides,
  };
  const path = join(scratch(), 'nbd.sock');
  const server = await serveNbd(path, exports, quiet);
  onTestFinished(() => server.close());
  return { path, server, ...volumes };
}

// What follows spells the protocol out on its own, so that a wrong number in the server cannot cancel itself.

export const be = (bytes, value) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
export const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const string = (text) => bytes(be(4, text.length), text);
export const option = (id, ...data) => bytes('IHAVEOPT', be(4, id), be(4, bytes(...data).length), ...data);
export const go = (name) => option(7, string(name), be(2, 0));
export const selectAllocation = (name) => option(10, string(name), be(4, 1), string('base:allocation'));
export const [READ, WRITE, DISCONNECT, FLUSH, TRIM, ZEROES, STATUS] = [0, 1, 2, 3, 4, 6, 7];
export const request = ({ command, flags = 0, cookie = 1n, offset = 0, length = 0, data = '' }) =>
  bytes(be(4, 0x25609513), be(2, flags), be(2, command), be(8, cookie), be(8, offset), be(4, length), data);

/** A client that sends whatever it is given. */
export class RawClient {
  static async connect(path) {
    const client = new RawClient(path);
    client.greeting = await client.take(18);
    return client;
  }

  static async open(path, name, { structured = false } = {}) {
    const client = await RawClient.connect(path);
    client.send(be(4, 3));
    for (const each of structured ? [option(8), selectAllocation(name), go(name)] : [go(name)]) {
      const last = (await client.ask(each)).at(-1);
      if (last.type !== 1) throw new Error(last.data.toString());
    }
    return client;
  }

  constructor(path) {
    this.socket = connect(path).on('error', () => {});
    this.closed = new Promise((resolve) => this.socket.once('close', resolve));
  }

  send(data) {
    this.socket.write(data);
  }

  async take(length) {
    const parts = [];
    for (let left = length; left > 0;) {
      const part = this.socket.read(Math.min(left, this.socket.readableLength) || left);
      if (part) left -= parts[parts.push(part) - 1].length;
      else if (this.socket.destroyed) throw new Error('closed');
      else await this.#activity();
    }
    return Buffer.concat(parts);
  }

  async #activity() {
    const done = new AbortController();
    await Promise.race(['readable', 'close'].map((event) => once(this.socket, event, done).catch(() => {})));
    done.abort();
  }

  /** Resolves, when the server has closed, to how many bytes it sent first. */
  async rest() {
    let count = 0;
    this.socket.on('data', (data) => (count += data.length));
    await this.closed;
    return count;
  }

  /** Sends an option and collects its replies. */
  async ask(data) {
    this.send(data);
    const replies = [];
    for (;;) {
      const header = await this.take(20);
      const type = header.readUInt32BE(12);
      replies.push({ type, data: await this.take(header.readUInt32BE(16)) });
      if (type === 1 || type >= 2 ** 31) return replies;
    }
  }

  /** Collects the answers to `requests`, in their order. */
  async answers(requests) {
    const open = new Map(requests.map((each) => [each.cookie ?? 1n, { request: each, answer: { errno: 0 } }]));
    const answers = [...open.values()].map(({ answer }) => answer);
    while (open.size > 0) {
      const header = await this.take(16);
      const cookie = header.readBigUInt64BE(8);
      const { request, answer } = open.get(cookie);
      if (header.readUInt32BE(0) === 0x67446698) {
        answer.errno = header.readUInt32BE(4);
        if (request.command === READ && !answer.errno) answer.data = await this.take(request.length);
        open.delete(cookie);
        continue;
      }
      if (header.readUInt32BE(0) !== 0x668e33ef) throw new Error('bad magic');
      const payload = await this.take((await this.take(4)).readUInt32BE(0));
      const type = header.readUInt16BE(6);
      if (type === 1) {
        answer.data ??= Buffer.alloc(request.length, '?');
        answer.data.set(payload.subarray(8), Number(payload.readBigUInt64BE(0)) - (request.offset ?? 0));
      } else if (type === 5) {
        answer.extents = [];
        for (let at = 4; at < payload.length; at += 8) {
          answer.extents.push([payload.readUInt32BE(at), payload.readUInt32BE(at + 4)]);
        }
      } else if (type === 32769) {
        answer.errno = payload.readUInt32BE(0);
        answer.message = payload.toString('utf8', 6, 6 + payload.readUInt16BE(4));
      } else throw new Error(`unexpected chunk ${type}`);
      if (header.readUInt16BE(4) & 1) open.delete(cookie);
    }
    return answers;
  }

  async call(fields) {
    this.send(request(fields));
    return (await this.answers([fields]))[0];
  }
}
