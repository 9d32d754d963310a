import { Registry } from 'prom-client';
import { describe, expect, test } from 'vitest';
import { parseSettings } from '../../../src/admin/spec.js';
import { GiB } from '../../../src/base/geometry.js';
import { LEDGER_ENTRIES, MAX_IDLE_METERS, Meters } from '../../../src/gateway/meter.js';
import { observeVolumes } from '../../../src/gateway/metrics.js';
import { MAX_LISTED } from '../../../src/manager/census.js';
import { observeManager } from '../../../src/manager/metrics.js';
import { ClusterState } from '../../../src/protocol/layout/state.js';
import { create } from '../../../src/protocol/layout/volumes.js';

/** Gives a function from a prefix to the lines of a new scrape that start with it. */
function scraper(observe) {
  const registry = new Registry();
  observe(registry);
  return async (prefix) => {
    await new Promise(setImmediate);
    return (await registry.metrics()).split('\n').filter((line) => line.startsWith(prefix));
  };
}

describe('a gateway', () => {
  const facts = (id, name, more) => ({ id, name, rules: { protocol: 'mirror', shared: false }, ...more });
  const gateway = () => {
    const meters = new Meters();
    return { meters, scrape: scraper((registry) => observeVolumes(registry, meters, 'node-0')) };
  };
  const WRITTEN = 'ashlar_volume_written_bytes_total';

  test("labels every series with the volume's claim, whatever its text", async () => {
    const { meters, scrape } = gateway();
    meters.of(facts(1, 'v', { claim: { namespace: 'shop', name: 'a"b\\c\nd' } }));
    const lines = await scrape('ashlar_');
    expect(lines.length).toBeGreaterThan(50);
    for (const line of lines) expect(line).toContain(String.raw`{volume="v",pvc="a\"b\\c\nd",pvc_namespace="shop"`);
  });

  test('puts a latency in the first bucket that it does not exceed', async () => {
    const { meters, scrape } = gateway();
    for (const ms of [0, 1, 1.001, 60_000]) meters.of(facts(1, 'v')).record('write', 512, ms);
    const series = (suffix, le) =>
      `ashlar_volume_operation_duration_seconds_${suffix}{volume="v",operation="write"${le ? `,le="${le}"` : ''}}`;
    const buckets = Object.entries({ 0.0001: 1, 0.0005: 1, 0.001: 2, 0.0025: 3, 10: 3, '+Inf': 4 });
    const expected = buckets.map(([le, count]) => `${series('bucket', le)} ${count}`);
    expect(await scrape('ashlar_')).toEqual(
      expect.arrayContaining([...expected, `${series('count')} 4`, `${series('sum')} 60.002001`]),
    );
  });

  test('counts every operation once, however many come between two scrapes', async () => {
    const { meters, scrape } = gateway();
    const both = [meters.of(facts(1, 'v')), meters.of(facts(2, 'w'))];
    let each = 0;
    for (const count of [1, LEDGER_ENTRIES / 2, 0, LEDGER_ENTRIES + 1]) {
      for (let n = 0; n < count; n++) both.forEach((meter, i) => meter.record('write', 512 << i, 1));
      each += count;
      expect(await scrape(WRITTEN)).toEqual([
        `${WRITTEN}{volume="v"} ${512 * each}`,
        `${WRITTEN}{volume="w"} ${1024 * each}`,
      ]);
    }
  });

  test("drops a deleted volume's series, and starts its successor's from zero", async () => {
    const { meters, scrape } = gateway();
    const old = meters.of(facts(1, 'v'));
    old.record('write', 512, 1);
    meters.keep([], [facts(1, 'v')]);
    expect(await scrape(WRITTEN)).toEqual([`${WRITTEN}{volume="v"} 512`]);
    meters.keep([old], [facts(2, 'v')]);
    expect(await scrape(WRITTEN)).toEqual([`${WRITTEN}{volume="v"} 0`]);
    meters.keep([], []);
    expect(await scrape('ashlar_')).toEqual([]);
  });

  test('has series for every open volume, and for only so many others', async () => {
    const { meters, scrape } = gateway();
    const all = Array.from({ length: 1000 }, (_, n) => facts(n + 1, `v${n}`));
    meters.keep([meters.of(all[999])], all);
    const lines = await scrape(WRITTEN);
    expect(lines).toHaveLength(MAX_IDLE_METERS + 1);
    expect(lines.at(-1)).toContain('"v999"');
  });
});

describe('a manager', () => {
  function managerWith(servers) {
    const state = new ClusterState();
    for (const [id, more] of Object.entries(servers))
      state.servers.set(id, { id, name: id, node: 'n', state: 'up', ...more });
    const manager = { state, ready: true, counts: { views: 0, commands: 0, evictions: 0, epochs: 0 } };
    const settings = parseSettings({});
    const add = (name, members, claim) => {
      const spec = { ...settings, name, sizeBytes: GiB };
      create(state, { spec, chunkBytes: GiB, placement: [[...members]], home: '', claim });
      return state.named(name);
    };
    return { manager, add, scrape: scraper((registry) => observeManager(registry, manager, 0, 3)) };
  }
  const down = { state: 'down' };

  test('with 100,000 volumes counts all, and lists those that matter most', async () => {
    const { add, scrape } = managerWith({ a: {}, b: {}, c: {}, x: down, y: down });
    for (let n = 0; n < 99_997; n++) add(`idle-${n}`, 'abc');
    add('attached', 'abc').attachments.push({ node: 'n' });
    add('degraded', 'abx');
    add('unavailable', 'axy', { namespace: 'shop', name: 'data' });

    const lines = await scrape('ashlar_');
    expect(lines.length).toBeLessThan(5 * MAX_LISTED + 50);
    expect(lines.filter((line) => line.startsWith('ashlar_volume_health')).slice(0, 4)).toEqual([
      'ashlar_volume_health{volume="unavailable",pvc="data",pvc_namespace="shop"} 2',
      'ashlar_volume_health{volume="degraded"} 1',
      'ashlar_volume_health{volume="attached"} 0',
      'ashlar_volume_health{volume="idle-0"} 0',
    ]);
    expect(lines).toContain('ashlar_volume_current_replicas{volume="degraded"} 2');
    expect(lines.filter((line) => line.startsWith('ashlar_volumes'))).toEqual([
      'ashlar_volumes{health="healthy"} 99998',
      'ashlar_volumes{health="degraded"} 1',
      'ashlar_volumes{health="unavailable"} 1',
    ]);
  });

  test('stays within the limit when every volume is degraded', async () => {
    const { add, scrape } = managerWith({ a: {}, b: {}, x: down, y: down });
    for (let n = 0; n < 2 * MAX_LISTED; n++) add(`degraded-${n}`, 'abx');
    add('last', 'axy');
    const lines = await scrape('ashlar_volume_health');
    expect([lines.length, lines[0]]).toEqual([MAX_LISTED, 'ashlar_volume_health{volume="last"} 2']);
  });

  test('says nothing of single volumes or servers without a majority', async () => {
    const { manager, add, scrape } = managerWith({ a: {}, b: {}, c: {} });
    add('v', 'abc');
    const named = async () => (await scrape('ashlar_')).filter((line) => /{(volume|server)=/.test(line));
    expect(await named()).toHaveLength(5 + 3);
    manager.ready = false;
    expect(await named()).toEqual([]);
  });

  test('reports a name once when its server was replaced, and not at all once it is drained and stopped', async () => {
    const { scrape } = managerWith({
      old: { ...down, name: 'a' },
      a: {},
      b: {},
      older: { ...down, name: 'b' },
      c: down,
      d: { ...down, draining: true },
    });
    expect(await scrape('ashlar_server_up')).toEqual([
      'ashlar_server_up{server="a",node="n"} 1',
      'ashlar_server_up{server="b",node="n"} 1',
      'ashlar_server_up{server="c",node="n"} 0',
    ]);
  });
});
