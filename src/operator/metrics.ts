import { Counter, Gauge, type Registry } from 'prom-client';

export function operatorMetrics(registry: Registry, leading: () => boolean) {
  const registers = [registry];
  new Gauge({
    name: 'ashlar_operator_leader',
    help: '1 while this operator holds the Lease, else 0.',
    registers,
    collect() {
      this.set(Number(leading()));
    },
  });
  const reconciles = new Counter({
    name: 'ashlar_operator_reconciles_total',
    help: 'Passes over the StorageCluster.',
    labelNames: ['result'],
    registers,
  });
  for (const result of ['ok', 'error']) reconciles.inc({ result }, 0);
  const writes = new Counter({
    name: 'ashlar_operator_writes_total',
    help: 'Objects written to the API server, apart from the Lease.',
    labelNames: ['kind'],
    registers,
  });
  const failovers = new Counter({
    name: 'ashlar_operator_failovers_total',
    help: 'Pods that were fenced and deleted because their node had died.',
    registers,
  });
  return { reconciles, writes, failovers };
}
