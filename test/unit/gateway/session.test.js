import { expect, test } from 'vitest';
import { chunkId, GiB, KiB, MiB } from '../../../src/base/geometry.js';
import { Session } from '../../../src/gateway/session.js';
import { Stage } from '../mirror/stage.js';

const QUARTER = 256 * KiB;

test.each([
  ['fanout', [MiB]],
  ['auto', [MiB]],
  ['ring', Array(4).fill(QUARTER)],
])('the quarters of a transfer are joined, unless the volume asks for the ring (%s)', (dissemination, expected) => {
  const { rules, layout, traffic } = new Stage();
  const lengths = [];
  const effects = {
    traffic,
    wake() {},
    isLocal: (server) => server === 'a',
    send: (to, { type, length }) => to === 'a' && type === 'prewrite' && lengths.push(length),
  };
  const facts = { id: 1, generation: 1, sizeBytes: GiB, chunkBytes: GiB, ioDeadlineMs: 0, rules, dissemination };
  const session = new Session(facts, {}, { after: () => () => {} }, effects);
  session.adopt(chunkId(1, 0), layout);
  for (let offset = 0; offset < MiB; offset += QUARTER)
    session.writes.add(0, { offset, length: QUARTER, data: Buffer.alloc(QUARTER), done() {} }, QUARTER);
  expect(lengths).toEqual(expected);
});
