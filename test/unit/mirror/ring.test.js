import { expect, test } from 'vitest';
import { FairQueue } from '../../../src/protocol/ring/fair-queue.js';
import { Stage } from './stage.js';

function hopsOf(stage, length) {
  const hops = [];
  const write = stage.host.write(0, 'v', length);
  stage.run(({ type, from, to }) => void (type === 'prewrite' && hops.push(`${from}>${to}`)));
  return [write.outcome, ...hops].join(' ');
}

test('the host sends a write once, and the replicas pass it on', () => {
  expect(hopsOf(new Stage({ dissemination: 'ring' }))).toBe('done host>a a>b b>c');
});

test('auto takes the ring for large writes, except under quorum', () => {
  expect(hopsOf(new Stage({ dissemination: 'auto' }), 2 ** 20)).toBe('done host>a a>b b>c');
  expect(hopsOf(new Stage({ dissemination: 'auto' }))).toBe('done host>a host>b host>c');
  expect(hopsOf(new Stage({ dissemination: 'auto', protocol: 'quorum' }), 2 ** 20)).toBe('done host>a host>b host>c');
});

test('a replica gets time to pass a write on, and is then bypassed', () => {
  const stage = new Stage({ dissemination: 'ring' });
  const v = stage.host.write(0, 'v');
  stage.wait(900, ({ from, to }) => from === 'a' && to === 'b');
  expect(v.outcome).toBe('pending');
  stage.wait(600);
  expect([v.outcome, stage.copies(0)]).toEqual(['done', 'vvv']);
});

test('a silent replica does not end the ring under mirror, and under quorum only if it stays so', () => {
  const ways = ['mirror', 'quorum'].map((protocol) => {
    const stage = new Stage({ dissemination: 'ring', protocol });
    stage.host.silent = ['b'];
    const first = hopsOf(stage);
    stage.wait(500);
    return [first, hopsOf(stage)];
  });
  const [ring, fanout] = ['done host>a a>b b>c', 'done host>a host>b host>c'];
  expect(ways).toEqual([
    [ring, ring],
    [ring, fanout],
  ]);
});

test('origins share a link by bytes, each in its own order', () => {
  const queue = new FairQueue();
  for (const item of ['AAAA', 'BBBB', 'CCCC', 'DDDD']) queue.push('flood', item);
  const sent = [queue.shift()];
  for (const item of ['aa', 'bb', 'cc', 'dd']) queue.push('other', item);
  for (let item; (item = queue.shift());) sent.push(item);
  expect(sent.join(' ')).toBe('AAAA aa bb BBBB cc dd CCCC DDDD');
  expect(queue.bytes).toBe(0);
});
