import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AshlarError } from '../../../src/base/errors.js';
import { BLOCK } from '../../../src/base/geometry.js';
import { MAX_WRITERS } from '../../../src/protocol/layout/layout.js';
import { Claims } from '../../../src/protocol/rounds/claims.js';
import { decodeAsks, encodeEntries, TUPLE_BYTES, writeTuple } from '../../../src/protocol/rounds/encoding.js';
import { nextRoles } from '../../../src/protocol/rounds/members.js';
import { successor, UNWRITTEN } from '../../../src/protocol/rounds/tuple.js';
import { Voters } from '../../../src/protocol/rounds/voters.js';

const nat = (max) => fc.integer({ min: 0, max });
const id = { writer: nat(2 ** 32 - 1), serial: nat(2 ** 48 - 1) };
const plain = { noNullPrototype: true };
const value = fc.record(
  { ...id, zero: fc.boolean(), receipts: fc.array(fc.record(id, plain), { maxLength: 15 }) },
  plain,
);
const tuple = fc
  .tuple(value, nat(2 ** 47), nat(9))
  .map(([value, rival, lead]) => ({ value, round: rival + lead + 1, rival }));
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const asks = fc.array(
  fc.record(
    {
      block: nat(2 ** 17),
      tuple: maybe(tuple),
      data: maybe(nat(255).map((byte) => Buffer.alloc(BLOCK, byte))),
      wantsData: fc.boolean(),
      room: fc.constantFrom('usual', 'needed', 'forced'),
      waits: nat(0xffff),
    },
    plain,
  ),
  { minLength: 1, maxLength: 3 },
);

test('asks survive their encoding, and a frame that is cut short is refused', () => {
  const property = fc.property(asks, fc.nat(), (sent, cut) => {
    const body = Buffer.concat(encodeEntries(sent));
    const comparable = (ask) => ({ ...ask, data: ask.data?.toString('hex') });
    expect(decodeAsks(body, sent.length).map(comparable)).toEqual(sent.map(comparable));
    expect(() => decodeAsks(body.subarray(0, cut % body.length), sent.length)).toThrow(AshlarError);
  });
  fc.assert(property, { seed: 1 });
});

test('a tuple fits its room however many writers come and go', () => {
  let { value } = UNWRITTEN;
  for (let writer = 1; writer < 100; writer++) {
    const writers = Array.from({ length: MAX_WRITERS }, (_, i) => writer - i).filter((other) => other > 0);
    value = successor(value, { writer, serial: 1 }, false, writers);
    expect(value.receipts.map((receipt) => receipt.writer).reverse()).toEqual(writers.slice(1));
    expect(writeTuple({ value, round: 9, rival: 7 }, Buffer.alloc(BLOCK), 0)).toBeLessThanOrEqual(TUPLE_BYTES);
  }
});

test('the host that has waited longest has the block, until it ends or is overtaken', () => {
  const claims = new Claims();
  const waits = (generation, times) => claims.press(0, generation, times);
  expect([waits(1, 2), waits(2, 0), waits(2, 1), waits(2, 3), waits(1, 2)]).toEqual([false, true, true, false, true]);
  expect([waits(2, 0), waits(1, 0)]).toEqual([false, false]);
});

const MOVING = { epoch: 5, members: ['A', 'B', 'X'], joiners: [{ server: 'J', replaces: 'X' }] };
const isQuorum = (layout, replicas, names) => {
  const voters = new Voters(layout, replicas);
  return voters.isQuorum([...names].reduce((set, name) => set | voters.bit(name), 0));
};

test('during a move a quorum is one both before and after it, and survives any one failure', () => {
  expect(['AB', 'AXJ', 'BXJ', 'AX', 'AJ', 'XJ'].filter((names) => isQuorum(MOVING, 3, names))).toEqual([
    'AB',
    'AXJ',
    'BXJ',
  ]);
});

test("a quorum is a majority of the volume's replicas, and a joiner for an empty place has no vote", () => {
  const layout = { members: ['A', 'B', 'C'], joiners: [{ server: 'J' }] };
  expect(['ABC', 'AB', 'ABJ'].filter((names) => isQuorum(layout, 5, names))).toEqual(['ABC']);
});

test('a silent member stays, and a joiner is not promoted as a member is lost', () => {
  const next = (states, lost = []) => {
    const sound = new Map(Object.entries(states).map(([server, state]) => [server, { state }]));
    return nextRoles(3, MOVING, { sound, lost });
  };
  expect(next({ A: 'member', X: 'member', J: 'joined' })).toEqual({ members: ['A', 'B', 'J'], joiners: [] });
  expect(next({ A: 'member', X: 'member', J: 'joined' }, ['B'])).toEqual({
    members: ['A', 'X'],
    joiners: MOVING.joiners,
  });
});

test("a member that misses a chunk's birth leaves, so that its place is filled", () => {
  const sound = new Map([...'AB'].map((server) => [server, { state: 'member' }]));
  const born = { epoch: 1, members: [...'ABC'], joiners: [] };
  expect(nextRoles(3, born, { sound, lost: [] }).members).toEqual(['A', 'B']);
});
