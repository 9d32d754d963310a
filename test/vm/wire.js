import { once } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { deserialize, serialize } from 'node:v8';

/** One end of the byte stream between host and guest. It carries calls, and connections, in both directions. */
export class Wire {
  #output;
  #methods;
  #nextId;
  #calls = new Map();
  #sockets = new Map();
  #servers = [];
  #failure;

  /** The two ends' ids never meet if one `firstId` is odd and the other even. */
  constructor(input, output, firstId, methods) {
    this.#output = output;
    this.#nextId = firstId;
    this.#methods = { ...methods, relay: (here, there) => this.relay(here, there) };
    let unread = Buffer.alloc(0);
    input.on('data', (bytes) => {
      unread = Buffer.concat([unread, bytes]);
      for (let end; unread.length >= 4 && unread.length >= (end = 4 + unread.readUInt32LE(0));) {
        this.#receive(...deserialize(unread.subarray(4, end)));
        unread = unread.subarray(end);
      }
    });
  }

  call(method, ...args) {
    if (this.#failure) return Promise.reject(this.#failure);
    const id = (this.#nextId += 2);
    this.#send('call', id, { method, args });
    return new Promise((resolve, reject) => this.#calls.set(id, { resolve, reject }));
  }

  /** Joins connections to `here` with `there` on the other side. Each is `{ path }` or `{ host, port }`. */
  async relay(here, there) {
    if (here.path) {
      mkdirSync(dirname(here.path), { recursive: true });
      rmSync(here.path, { force: true });
    }
    const server = createServer((socket) => {
      const id = (this.#nextId += 2);
      this.#send('open', id, there);
      this.#join(id, socket);
    });
    this.#servers.push(server);
    await once(server.listen(here), 'listening');
  }

  close(failure) {
    this.#failure = failure;
    for (const { reject } of this.#calls.values()) reject(failure);
    for (const socket of this.#sockets.values()) socket.destroy();
    for (const server of this.#servers) server.close();
  }

  #send(...message) {
    const body = serialize(message);
    const length = Buffer.alloc(4);
    length.writeUInt32LE(body.length);
    this.#output.write(Buffer.concat([length, body]));
  }

  #join(id, socket) {
    this.#sockets.set(id, socket);
    socket.on('data', (bytes) => this.#send('data', id, bytes));
    socket.on('error', () => {});
    socket.on('close', () => this.#sockets.delete(id) && this.#send('close', id));
  }

  #receive(kind, id, value) {
    if (kind === 'open') this.#join(id, connect(value));
    else if (kind === 'data') this.#sockets.get(id)?.write(value);
    else if (kind === 'close') this.#sockets.get(id)?.destroySoon();
    else if (kind === 'call') {
      new Promise((resolve) => resolve(this.#methods[value.method](...value.args))).then(
        (result) => this.#send('resolve', id, result),
        (error) => this.#send('reject', id, error),
      );
    } else {
      this.#calls.get(id)[kind](value);
      this.#calls.delete(id);
    }
  }
}
