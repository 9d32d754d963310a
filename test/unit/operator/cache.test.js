import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { KubeApi } from '../../../src/operator/kube/api.js';
import { Cache } from '../../../src/operator/kube/cache.js';
import { quiet } from './fixtures.js';

const item = (name, resourceVersion) => ({ metadata: { name, resourceVersion } });
const line = (type, object) => `${JSON.stringify({ type, object })}\n`;
const list = (name) => (response) =>
  response.end(JSON.stringify({ items: [item(name)], metadata: { resourceVersion: '1' } }));

/** A cache of a server that gives these answers in turn, and then none. */
async function cacheOf(answers, watchMs = 60_000) {
  const urls = [];
  const server = createServer((request, response) => answers[urls.push(request.url) - 1]?.(response));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const api = new KubeApi({
    getCurrentCluster: () => ({ server: `http://127.0.0.1:${server.address().port}` }),
    applyToHTTPSOptions() {},
  });
  const cache = new Cache('/things', { api, log: quiet, onChange() {}, watchMs });
  const stop = new AbortController();
  void cache.run(stop.signal);
  onTestFinished(() => {
    stop.abort();
    server.close().closeAllConnections();
  });
  const names = () => expect.poll(() => cache.list().map(({ metadata }) => metadata.name), { timeout: 30_000 });
  return { urls, names };
}

test('a watch that ends is resumed where it stopped', async () => {
  const { urls, names } = await cacheOf([
    list('a'),
    (response) => response.end(line('ADDED', item('b', '2')) + line('BOOKMARK', item(undefined, '7'))),
    (response) => response.write(line('DELETED', item('a', '8'))),
  ]);
  await names().toEqual(['b']);
  expect(urls[2]).toContain('resourceVersion=7');
});

test.each([
  ['has expired', (response) => response.end(line('ERROR', { code: 410, message: 'too old' }))],
  ['is refused', (response) => response.writeHead(503).end('no')],
  ['is cut in the middle of a line', (response) => response.write('{"type":', () => response.destroy())],
  ['is cut between lines', (response) => response.write(line('ADDED', item('b', '2')), () => response.destroy())],
  ['stalls', (response) => response.flushHeaders(), 400],
  ['is never answered', () => {}, 400],
])('after a watch that %s, the collection is listed again', async (_, fault, watchMs) => {
  const { names } = await cacheOf([list('a'), fault, list('z')], watchMs);
  await names().toEqual(['z']);
});
