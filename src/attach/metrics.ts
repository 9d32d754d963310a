import { Counter, type Registry } from 'prom-client';
import { Observed } from '../signals/observed.js';

export function attacherMetrics(registry: Registry, volumes: () => number): { reconnects: Counter } {
  new Observed(registry).gauge('ashlar_attacher_volumes', 'Volumes that have a block device on this node.', volumes);
  const reconnects = new Counter({
    name: 'ashlar_attacher_reconnects_total',
    help: 'Times that an attached volume has found its gateway again.',
    registers: [registry],
  });
  return { reconnects };
}
