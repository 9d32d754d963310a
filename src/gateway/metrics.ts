import type { Registry } from 'prom-client';
import { Observed } from '../signals/observed.js';
import { LATENCY_BUCKETS, type Meter, type Operation } from './meter.js';

const OPERATIONS: Operation[] = ['read', 'write', 'zero'];
const DURATION = 'ashlar_volume_operation_duration_seconds';

/** `meters` is by volume name. */
export function observeVolumes(registry: Registry, meters: ReadonlyMap<string, Meter>): void {
  const observed = new Observed(registry);
  const bytes = (name: string, help: string, operation: Operation): void =>
    observed.counter(name, help, () => [...meters].map(([volume, meter]) => [{ volume }, meter[operation].bytes]), [
      'volume',
    ]);
  bytes('ashlar_volume_read_bytes_total', 'Bytes that clients have read.', 'read');
  bytes('ashlar_volume_written_bytes_total', 'Bytes that clients have written.', 'write');
  bytes('ashlar_volume_zeroed_bytes_total', 'Bytes that clients have trimmed or zeroed.', 'zero');
  observed.counter(
    'ashlar_volume_aborts_total',
    'Attempts that did not take effect. After a new epoch or a conflict the operation goes on; otherwise it fails.',
    function* () {
      for (const [volume, { aborts, protocol }] of meters) {
        for (const [cause, count] of Object.entries(aborts)) yield [{ volume, protocol, cause }, count];
      }
    },
    ['volume', 'protocol', 'cause'],
  );
  const efforts = {
    retries: 'Requests that were sent again, or to another replica.',
    rounds: 'Round trips of consensus on shared quorum volumes.',
  };
  for (const what of ['retries', 'rounds'] as const) {
    observed.counter(
      `ashlar_volume_${what}_total`,
      efforts[what],
      () => [...meters].map(([volume, meter]) => [{ volume, protocol: meter.protocol }, meter[what]]),
      ['volume', 'protocol'],
    );
  }
  // prom-client's histogram takes only single observations, and the meters have counted theirs already.
  const histogram = { name: DURATION, help: 'How long successful operations took.', type: 'histogram' };
  const get = (): object => ({ ...histogram, aggregator: 'sum', values: [...durations(meters)] });
  registry.registerMetric({ ...histogram, get } as never);
}

function* durations(
  meters: ReadonlyMap<string, Meter>,
): Generator<{ metricName: string; labels: object; value: number }> {
  for (const [volume, meter] of meters) {
    for (const operation of OPERATIONS) {
      const { counts, seconds } = meter[operation];
      const labels = { volume, operation };
      let total = 0;
      for (const [bucket, count] of counts.entries()) {
        total += count;
        yield {
          metricName: `${DURATION}_bucket`,
          labels: { ...labels, le: LATENCY_BUCKETS[bucket] ?? '+Inf' },
          value: total,
        };
      }
      yield { metricName: `${DURATION}_sum`, labels, value: seconds };
      yield { metricName: `${DURATION}_count`, labels, value: total };
    }
  }
}
