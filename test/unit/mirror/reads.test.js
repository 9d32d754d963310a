import { expect, test } from 'vitest';
import { MirrorHost } from '../../../src/protocol/mirror/host.js';
import { BLOCK, Stage } from './stage.js';

const MiB = 2 ** 20;

/** Ten reads, whose answers from the local replica are held on a slow link. */
function queued(protocol) {
  const stage = new Stage({ protocol });
  const reads = Array.from({ length: 10 }, () => stage.host.read(0));
  const answers = stage.run(({ type }) => type === 'data');
  const asked = [];
  const deliver = (answer) => {
    if (answer) stage.inFlight.push(answer);
    stage.run();
    stage.wait(50, ({ type, to }) => void (type === 'read' && asked.push(to)));
  };
  return { reads, answers, asked, deliver };
}

test.each(['mirror', 'quorum'])('%s does not hedge reads that wait their turn on a slow link', (protocol) => {
  const { reads, answers, asked, deliver } = queued(protocol);
  answers.forEach(deliver);
  expect([asked, reads.map(({ outcome }) => outcome).join('')]).toEqual([[], '----------']);
});

test('a read that later ones have overtaken is asked for again', () => {
  const { reads, answers, deliver } = queued('quorum');
  answers.slice(1, 3).forEach(deliver);
  expect(reads[0].outcome).toBe('-');
});

test('queued reads are hedged as soon as the answers stop', () => {
  const { reads, answers, deliver } = queued('quorum');
  [...answers.slice(0, 4), undefined].forEach(deliver);
  expect(reads.at(-1).outcome).toBe('-');
});

test("a read avoids a server that is busy with another chunk's, until those are over", () => {
  const { rules, layout, traffic } = new Stage();
  const asked = [];
  const effects = { send: (to) => asked.push(to), isLocal: (server) => server === 'a', isSilent: () => false };
  const [first, second] = [1, 2].map(
    (chunk) => new MirrorHost({ chunk, rules, layout, traffic, effects, generation: 1 }),
  );
  const read = (host, length) => host.read({ kind: 'read', offset: 0, length, done() {} });
  for (let n = 0; n < 5; n++) read(first, MiB);
  read(second, BLOCK);
  first.adopt({ ...layout, epoch: layout.epoch + 1 });
  first.failAll('fenced');
  read(second, BLOCK);
  expect([asked[5], asked.at(-1)]).toEqual(['b', 'a']);
});

test('a read that went to silent members is made again as soon as they are back', () => {
  const stage = new Stage();
  const read = stage.host.read(0);
  stage.host.silent = ['a', 'b', 'c'];
  stage.wait(1800, () => true);
  stage.host.silent = [];
  stage.wait(50);
  expect(read.outcome).toBe('-');
});
