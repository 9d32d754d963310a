import { afterEach, describe, expect, test, vi } from 'vitest';
import { GiB, MiB } from '../../../src/base/geometry.js';
import { formatDuration } from '../../../src/cli/output.js';
import { workOn } from '../../../src/cli/status/advice.js';
import { watchRepairs } from '../../../src/cli/status/progress.js';
import { progressLine } from '../../../src/cli/terminal.js';
import { ratesBetween } from '../../../src/cli/top/rates.js';

afterEach(() => vi.restoreAllMocks());

test('times are rounded as people say them', () => {
  expect([1, 99_000, 600_000, 7_500_000, 259_200_000].map(formatDuration)).toEqual([
    '1 s',
    '99 s',
    '10 min',
    '2 h 5 min',
    '3 days',
  ]);
  expect(progressLine(GiB, 4 * GiB, 8000)).toBe('25%  1 GiB of 4 GiB  128 MiB/s  24 s left');
  expect(progressLine(MiB, 0, 500)).toBe('1 MiB');
});

describe.each([
  [[6100, 6000], 'Copying 6 chunks: 5.86 GiB to go, about 60 s.'],
  [[6100, 6100, 6000], 'Copying 6 chunks: 5.86 GiB to go, about 2 min.'],
  [[6000, 6000, 6001, 6000], 'Copying 6 chunks: 5.86 GiB to go, with no estimate of the time yet.'],
])('with %j MiB left in successive seconds', (left, sentence) => {
  test('status estimates the time from what it saw', async () => {
    let look = -1;
    vi.spyOn(performance, 'now').mockImplementation(() => 1000 * look);
    const counts = { copyingChunks: 6, waitingChunks: 0, strandedChunks: 0, absentServers: [] };
    const repairs = async () => ({ ...counts, remainingBytes: left[++look] * MiB });
    expect(workOn(await watchRepairs({ repairs }))).toEqual([sentence]);
  });
});

describe('top', () => {
  /** A gateway's metrics after `fast` writes of 4 KiB in 1 ms and `slow` ones in 100 ms. */
  const after = (fast, slow) => {
    const labels = 'volume="a",pvc="x",operation="write"';
    return `ashlar_volume_written_bytes_total{volume="a",pvc="x"} ${4096 * (fast + slow)}
ashlar_volume_aborts_total{volume="a",cause="epoch"} ${slow}
ashlar_volume_aborts_total{volume="a",cause="conflict"} ${slow}
ashlar_volume_pending_operations{volume="a"} ${1e6 - fast}
ashlar_volume_operation_duration_seconds_bucket{le="0.001",${labels}} ${fast}
ashlar_volume_operation_duration_seconds_bucket{le="0.1",${labels}} ${fast + slow}
ashlar_volume_operation_duration_seconds_bucket{le="+Inf",${labels}} ${fast + slow}
ashlar_volume_operation_duration_seconds_sum{${labels}} ${fast / 1000 + slow / 10}
ashlar_volume_operation_duration_seconds_count{${labels}} ${fast + slow}`;
  };

  test('adds up the gateways of a shared volume, over the interval alone', () => {
    const [rates] = ratesBetween({ x: after(1000, 0), y: '' }, { x: after(1098, 0), y: after(0, 2) }, 2);
    expect(rates).toMatchObject({
      volume: 'a',
      nodes: ['x', 'y'],
      abortsPerSecond: 2,
      read: { meanMs: null, p99Ms: null },
    });
    expect(rates.write).toEqual({
      bytesPerSecond: 204_800,
      operationsPerSecond: 50,
      meanMs: expect.closeTo(2.98),
      p99Ms: 100,
    });
    expect(ratesBetween({ x: '' }, { x: after(99, 1) }, 1)[0].write.p99Ms).toBe(1);
  });

  test('makes no burst of a gateway that has restarted, or has just been reached', () => {
    const now = after(5, 0);
    expect(ratesBetween({ x: after(1000, 0), y: null }, { x: now, y: now, z: now }, 1)).toEqual([]);
  });
});
