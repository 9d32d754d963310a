// An API server on loopback, in front of a local cluster. It serves fixed objects, and really runs what is `exec`ed.
// test/kubernetes/manual.test.js runs the same commands against a real one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { json } from 'node:stream/consumers';
import { ASHLAR, isolated } from './harness.js';

/** The one that the Kubernetes client speaks through. */
const { WebSocketServer } = createRequire(createRequire(import.meta.url).resolve('@kubernetes/client-node'))('ws');

export const TOKEN = 'a-token';

export class KubeMock {
  /** By the path of their collection. */
  objects = {};
  /** The environment of each pod, by name. One that is missing is on a dead node, and never answers. */
  pods = {};
  forbidden = /^$/;
  children = new Set();

  async start() {
    const sockets = new WebSocketServer({ noServer: true });
    this.server = createServer(async (request, response) => {
      const [status, body] = this.refusal(request) ?? (await this.answer(request));
      response.writeHead(status).end(JSON.stringify(body));
    }).on('upgrade', (request, socket, head) => {
      const [status] = this.refusal(request) ?? [];
      if (status) socket.end(`HTTP/1.1 ${status} Refused\r\n\r\n`);
      else sockets.handleUpgrade(request, socket, head, (client) => this.exec(request, client));
    });
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${this.server.address().port}`;
  }

  stop() {
    this.server.close();
    this.server.closeAllConnections();
  }

  refusal({ url, headers }) {
    if (headers.authorization !== `Bearer ${TOKEN}`) return [401, { message: 'Unauthorized' }];
    if (this.forbidden.test(url)) return [403, { message: 'it is forbidden' }];
  }

  async answer(request) {
    const { pathname, searchParams } = new URL(request.url, this.url);
    const all = this.objects[pathname];
    if (all && request.method === 'POST') {
      const object = await json(request);
      const name = (object.metadata.name ??= `${object.metadata.generateName}${all.length}`);
      if (all.some(({ metadata }) => metadata.name === name)) return [409, { message: `"${name}" already exists` }];
      if (!searchParams.has('dryRun')) all.push(object);
      return [201, object];
    }
    const labels = (searchParams.get('labelSelector')?.split(',') ?? []).map((pair) => pair.split('='));
    const isSelected = ({ metadata }) => labels.every(([key, value]) => metadata.labels[key] === value);
    if (all) return [200, Array.isArray(all) ? { items: all.filter(isSelected) } : all];
    const [, collection, name] = /(.*)\/(.*)/.exec(pathname);
    const found = this.objects[collection]?.find(({ metadata }) => metadata.name === name);
    return found ? [200, found] : [404, { message: 'not found' }];
  }

  exec(request, client) {
    const { pathname, searchParams } = new URL(request.url, this.url);
    const env = this.pods[pathname.split('/').at(-2)];
    client.on('error', () => {});
    if (!env) return;
    const child = spawn(process.execPath, [ASHLAR, ...searchParams.getAll('command').slice(1)], { env: isolated(env) });
    this.children.add(child);
    const sendOn = (channel) => (data) => client.send(Buffer.concat([Buffer.of(channel), Buffer.from(data)]));
    child.stdout.on('data', sendOn(1));
    child.stderr.on('data', sendOn(2));
    child.stdin.on('error', () => {});
    client.on('message', (data) => (data[0] === 0 ? child.stdin.write(data.subarray(1)) : child.stdin.end()));
    client.on('close', () => child.stdin.end());
    child.on('close', (code) => {
      this.children.delete(child);
      sendOn(3)(JSON.stringify(code === 0 ? { status: 'Success' } : { message: `exit code ${code}` }));
      client.close();
    });
  }
}
