import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KubeError } from '../../../src/operator/kube/api.js';
import { Election } from '../../../src/operator/kube/election.js';

/** Candidates for one Lease, which is kept as the API server keeps it, with clocks that disagree by hours. */
function contest(count) {
  let lease;
  const time = { now: 0 };
  function store(next, from) {
    if (from !== lease?.metadata.resourceVersion) throw new KubeError(409, 'conflict');
    lease = { ...next, metadata: { ...next.metadata, resourceVersion: String(Number(from ?? 0) + 1) } };
  }
  const api = {
    get: async () => lease ?? Promise.reject(new KubeError(404, 'not found')),
    create: async (_, next) => store(next, undefined),
    replace: async (_, next) => store(next, next.metadata.resourceVersion),
  };
  const candidate = (_, id) =>
    new Election(api, { now: () => time.now + id * 1e7 }, { namespace: 'n', lease: 'l', identity: `pod-${id}` });
  return { time, candidates: Array.from({ length: count }, candidate) };
}

test('a silent leader stands down before its successor starts', async () => {
  const {
    time,
    candidates: [first, second],
  } = contest(2);
  await first.campaign();
  const history = [];
  for (; time.now <= 16_000; time.now += 4000) {
    await second.campaign();
    history.push(`${Number(first.leading)}${Number(second.leading)}`);
  }
  expect(history).toEqual(['10', '10', '10', '00', '01']);
});

test('a leader that resigns is succeeded at once', async () => {
  const [first, second] = contest(2).candidates;
  await first.campaign();
  await first.resign();
  await second.campaign();
  expect([first.leading, second.leading]).toEqual([false, true]);
});

test('there are never two leaders', async () => {
  const step = fc.record({ wait: fc.nat(12_000), who: fc.subarray([0, 1, 2]), resigns: fc.nat(9) });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 30 }), async (steps) => {
      const { time, candidates } = contest(3);
      for (const { wait, who, resigns } of steps) {
        time.now += wait;
        await Promise.all(who.map((id) => (id === resigns ? candidates[id].resign() : candidates[id].campaign())));
        expect(candidates.filter(({ leading }) => leading).length).toBeLessThanOrEqual(1);
      }
    }),
    { seed: 1 },
  );
});
