import type { Registry } from 'prom-client';
import { byLabel, Observed, type Labels } from '../signals/observed.js';
import { VOLUME_LABELS, volumeLabels } from '../signals/volume-labels.js';
import { OPERATIONS, type Meter } from './meter.js';

export function observeVolumes(registry: Registry, meters: Iterable<Meter>, node: string): void {
  const observed = new Observed(registry);
  const labelsOf = ({ facts }: Meter): Labels => volumeLabels(facts);
  const withProtocol = (meter: Meter): Labels => ({ ...labelsOf(meter), protocol: meter.facts.rules.protocol });
  const each =
    (read: (meter: Meter) => number, labels = labelsOf) =>
    () =>
      Array.from(meters, (meter) => [labels(meter), read(meter)] as const);

  observed.gauge(
    'ashlar_volume_info',
    "1, with the volume's protocol, its access (exclusive or shared) and this gateway's node.",
    each(
      () => 1,
      (meter) => ({ ...withProtocol(meter), access: meter.facts.rules.shared ? 'shared' : 'exclusive', node }),
    ),
    [...VOLUME_LABELS, 'protocol', 'access', 'node'],
  );
  observed.counter(
    'ashlar_volume_read_bytes_total',
    'Bytes that clients have read.',
    each(({ read }) => read.bytes),
    VOLUME_LABELS,
  );
  observed.counter(
    'ashlar_volume_written_bytes_total',
    'Bytes that clients have written.',
    each(({ write }) => write.bytes),
    VOLUME_LABELS,
  );
  observed.counter(
    'ashlar_volume_zeroed_bytes_total',
    'Bytes that clients have trimmed or zeroed.',
    each(({ zero }) => zero.bytes),
    VOLUME_LABELS,
  );
  observed.histogram(
    'ashlar_volume_operation_duration_seconds',
    'How long successful operations took: read, write or zero. Its count is the number of operations.',
    function* () {
      for (const meter of meters)
        for (const operation of OPERATIONS) yield [{ ...labelsOf(meter), operation }, meter[operation].latencies];
    },
    [...VOLUME_LABELS, 'operation'],
  );
  observed.gauge(
    'ashlar_volume_pending_operations',
    'Operations that clients are waiting for.',
    each(({ pending }) => pending),
    VOLUME_LABELS,
  );
  observed.counter(
    'ashlar_volume_errors_total',
    'Operations that failed, by cause: no-space, deadline, damaged or fenced.',
    () => [...meters].flatMap((meter) => byLabel('cause', Object.entries(meter.errors), labelsOf(meter))),
    [...VOLUME_LABELS, 'cause'],
  );
  observed.counter(
    'ashlar_volume_aborts_total',
    'Attempts that did not take effect, by cause. After epoch or conflict the operation goes on; after no-space or deadline it fails.',
    () => [...meters].flatMap((meter) => byLabel('cause', Object.entries(meter.aborts), withProtocol(meter))),
    [...VOLUME_LABELS, 'protocol', 'cause'],
  );
  observed.counter(
    'ashlar_volume_retries_total',
    'Requests that were sent again, or to another replica.',
    each(({ retries }) => retries, withProtocol),
    [...VOLUME_LABELS, 'protocol'],
  );
  observed.counter(
    'ashlar_volume_rounds_total',
    'Round trips of consensus on shared quorum volumes.',
    each(({ rounds }) => rounds, withProtocol),
    [...VOLUME_LABELS, 'protocol'],
  );
}
