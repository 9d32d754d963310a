import { describe, expect, test } from 'vitest';
import { planSteps } from '../../../src/operator/failover/plan.js';
import { residentOf } from '../../../src/operator/failover/residents.js';
import { Vigil } from '../../../src/operator/failover/vigil.js';
import { statusOf } from './fixtures.js';

describe('the verdict on a node', () => {
  /** The verdict on `a` after each second of one status, with probes that `answer` or not. */
  function verdicts(names, down, { answer = () => false, change = () => {}, afterMs = 3000 } = {}) {
    const [vigil, status] = [new Vigil(), statusOf([...names], [...down])];
    change(status);
    return [0, 1000, 2000, 3000, 4000, 5000].map((now) => {
      vigil.observe(now, status, [...names], [...names.slice(0, 3)]);
      for (const node of vigil.silent) vigil.probed(now, node, answer(now));
      return vigil.verdict(now, 'a', afterMs);
    });
  }

  test('is dead once it has been silent for the set time', () => {
    expect(verdicts('abc', 'a').indexOf('dead')).toBe(2);
    expect(verdicts('abc', 'a', { afterMs: 6000 }).indexOf('dead')).toBe(5);
  });

  test('is alive while anything on it answers, and the time starts again after each answer', () => {
    expect(verdicts('abc', 'a', { answer: () => true })).not.toContain('dead');
    expect(verdicts('abc', 'a', { answer: (now) => now === 1000 }).indexOf('dead')).toBe(4);
  });

  test('is alive while the managers hear its chunk server or its manager', () => {
    expect(verdicts('abc', 'a', { change: (status) => (status.servers[0].state = 'up') })).not.toContain('dead');
    expect(verdicts('abc', 'a', { change: (status) => (status.managers[0].inView = true) })).not.toContain('dead');
  });

  test('is withheld when more than a third fall silent together', () => {
    expect(verdicts('abcde', 'ad').at(-1)).toBe('among-many');
    expect(verdicts('abcdef', 'ad').at(-1)).toBe('dead');
    expect(verdicts('ab', 'a').at(-1)).toBe('dead');
  });

  test('does not count nodes that died long ago, nor rest on old reports', () => {
    const [vigil, names] = [new Vigil(), [...'abcde']];
    for (let now = 0; now <= 100_000; now += 1000) {
      vigil.observe(now, statusOf(names, now < 90_000 ? ['e'] : ['d', 'e']), names, []);
      vigil.probed(now, 'd', false);
    }
    expect([100_000, 110_000].map((now) => vigil.verdict(now, 'd', 3000))).toEqual(['dead', 'alive']);
  });
});

describe('a pod', () => {
  const bound = {
    ours: { spec: { accessModes: ['ReadWriteOnce'], csi: { driver: 'csi.ashlar.storage', volumeHandle: 'v' } } },
    many: { spec: { accessModes: ['ReadOnlyMany'], csi: { driver: 'csi.ashlar.storage', volumeHandle: 'm' } } },
    other: { spec: { accessModes: ['ReadWriteOnce'], csi: { driver: 'other', volumeHandle: 'v' } } },
  };
  bound['p-scratch'] = bound.other;
  const claim = (claimName) => ({ name: claimName, persistentVolumeClaim: { claimName } });
  const judge = ({ kind = 'StatefulSet', more = [], tolerations }) =>
    residentOf(
      {
        metadata: { name: 'p', ownerReferences: [{ kind, controller: kind !== '' }] },
        spec: { volumes: [claim('ours'), ...more], tolerations },
      },
      ['StatefulSet'],
      (name) => bound[name],
    );

  test('may move if a controller owns it and its other volumes are local', () => {
    const tolerations = [{ key: 'node.kubernetes.io/unreachable', operator: 'Exists' }];
    expect(judge({ more: [{ projected: {} }, { emptyDir: {} }], tolerations })).toMatchObject({
      volumes: ['v'],
      obstacle: undefined,
    });
  });

  test.each([
    [{ kind: '' }, 'no controller'],
    [{ kind: 'Job' }, 'a Job, is not in spec.failover.controllers'],
    [{ more: [claim('other')] }, "other is not Ashlar's"],
    [{ more: [claim('missing')] }, "missing is not Ashlar's"],
    [{ more: [{ name: 'scratch', ephemeral: {} }] }, "scratch is not Ashlar's"],
    [{ more: [{ name: 'disk', iscsi: {} }] }, "disk is not Ashlar's"],
    [{ more: [claim('many')] }, 'not exclusive'],
    [{ tolerations: [{ operator: 'Exists' }] }, 'it tolerates'],
  ])('may not with %j', (pod, why) => expect(judge(pod).obstacle).toContain(why));
});

describe('the steps', () => {
  const STATES = {
    published: { publications: [{ node: 'a' }] },
    fencing: { publications: [], fencing: true },
    fenced: { publications: [] },
    unavailable: { publications: [{ node: 'a' }], health: 'unavailable' },
  };
  /** `pods` maps a pod's name to its volumes, a letter each. The pod `bare` may not move. */
  function steps(pods, states, { dead = true, attached = Object.keys(states) } = {}) {
    const full = (name) => `kubernetes.io/csi/csi.ashlar.storage^${name}`;
    const status = {
      volumesInUse: Object.keys(states).map(full),
      volumesAttached: attached.map((name) => ({ name: full(name) })),
    };
    const residents = Object.entries(pods).map(([name, volumes]) => ({
      pod: { metadata: { name } },
      volumes: [...volumes],
      obstacle: name === 'bare' ? 'no controller' : undefined,
    }));
    const volumes = new Map(Object.entries(states).map(([name, state]) => [name, STATES[state]]));
    const plan = planSteps({ metadata: { name: 'a' }, status }, dead, residents, volumes);
    return { ...plan, remove: plan.remove.map(({ pod }) => pod.metadata.name), stay: plan.stay.map(({ why }) => why) };
  }
  const NONE = { fence: [], remove: [], release: [] };

  test('delete no pod before all its volumes are fenced', () => {
    expect(steps({ p: 'vw' }, { v: 'published', w: 'published' })).toMatchObject({ ...NONE, fence: ['v', 'w'] });
    expect(steps({ p: 'vw' }, { v: 'fenced', w: 'fencing' })).toMatchObject({ ...NONE, unfinished: true });
    expect(steps({ p: 'vw' }, { v: 'fenced', w: 'fenced' })).toMatchObject({ remove: ['p'], release: ['v', 'w'] });
  });

  test('leave alone every volume that is linked to a pod that must stay', () => {
    const plan = steps(
      { p: 'u', bare: 'w', q: 'uv', r: 'vw', free: 'x' },
      { u: 'published', v: 'published', w: 'published', x: 'published' },
    );
    expect([plan.fence, plan.stay.length]).toEqual([['x'], 4]);
  });

  test('do not fence a volume that no other node could use', () => {
    expect(steps({ p: 'v' }, { v: 'unavailable' })).toMatchObject({ ...NONE, stay: ['volume v is unavailable'] });
  });

  test('finish a move that was begun even if the node is back, and then leave the unmounting to it', () => {
    const back = { dead: false };
    expect(steps({ p: 'vw', q: 'x' }, { v: 'fenced', w: 'published', x: 'published' }, back).fence).toEqual(['w']);
    expect(steps({ p: 'v' }, { v: 'fenced' }, back)).toMatchObject({ remove: ['p'], release: [] });
    expect(steps({}, { v: 'fenced' }, back)).toMatchObject({ ...NONE, littered: true });
  });

  test('do not take a pod that waits for its volume on a live node for a fenced one', () => {
    expect(steps({ p: 'v' }, { v: 'fenced' }, { dead: false, attached: [] })).toMatchObject(NONE);
  });

  test('free a volume whose pod has gone already, fence first', () => {
    expect(steps({}, { v: 'published', w: 'fenced' })).toMatchObject({ fence: ['v'], release: ['w'] });
  });
});
