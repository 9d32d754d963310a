import { GiB, MiB } from '../../../dist/base/geometry.js';
import { note, table } from '../../../dist/cli/output.js';
import { median } from '../clients.js';
import { fill, nbdTarget, verify } from '../fio.js';
import { VOLUME, withCluster } from '../systems/ashlar.js';
import { labelOf, rateOf, rounded, WORKLOADS } from '../workloads.js';

/** `target` is the share of `mirror`'s speed to reach. */
const KINDS = [
  { name: 'quorum', protocol: 'quorum', shared: false, target: 0.9 },
  { name: 'shared mirror', protocol: 'mirror', shared: true, target: 0.25 },
  { name: 'shared quorum', protocol: 'quorum', shared: true, target: 0.25 },
];

/**
 * Each kind of volume beside `mirror`, full, in one cluster. They take turns, so that a change in the machine's pace
 * falls on all alike. A shared volume is open at a second gateway too, which does nothing.
 */
export const protocols = ({ newDir, runs, seconds, size = GiB / 4 }) =>
  withCluster(newDir(), size, { gateways: 2 }, async (mirror, cluster) => {
    const targets = { mirror };
    const bystanders = [];
    for (const { name, protocol, shared } of KINDS) {
      const volume = `${VOLUME}-${name.replace(' ', '-')}`;
      await cluster.createVolume(volume, size, { protocol }, shared);
      if (shared) bystanders.push(await cluster.connect(volume, 'gateway-1'));
      targets[name] = nbdTarget(cluster.uri(volume));
    }
    for (const target of Object.values(targets)) await fill(target);

    const rows = [];
    for (const workload of WORKLOADS) {
      const kinds = KINDS.filter(({ shared }) => !shared || workload.job.rw.endsWith('write'));
      const rates = Object.fromEntries(['mirror', ...kinds.map(({ name }) => name)].map((name) => [name, []]));
      for (let run = 0; run < runs; run++) {
        for (const name in rates) rates[name].push(await rateOf(targets[name], workload, Math.ceil(seconds / 4)));
      }
      const ratios = Object.fromEntries(kinds.map(({ name }) => [name, median(rates[name]) / median(rates.mirror)]));
      note(`${workload.name}: ${JSON.stringify(ratios)}`);
      rows.push({ name: workload.name, unit: workload.unit, rates, ratios });
    }
    for (const target of Object.values(targets))
      await verify({ ...target, job: { ...target.job, size: Math.min(size, 32 * MiB) } });
    await Promise.all(bystanders.map((client) => client.close()));

    const rate = (runs) => rounded(median(runs));
    return {
      figures: { sizeBytes: size, workloads: rows, kinds: KINDS },
      text: table([
        ['Workload', 'mirror', ...KINDS.map(({ name, target }) => `${name} (target: ${target})`)],
        ...rows.map(({ name, unit, rates, ratios }) => [
          labelOf({ name, unit }),
          rate(rates.mirror),
          ...KINDS.map(({ name: kind }) => (rates[kind] ? `${rate(rates[kind])} (${ratios[kind].toFixed(2)})` : '')),
        ]),
      ]),
      met: KINDS.every(({ name, target }) => rows.every(({ ratios }) => !(name in ratios) || ratios[name] >= target)),
    };
  });
