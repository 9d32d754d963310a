import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { table } from '../../../dist/cli/output.js';
import { Lab } from '../../kubernetes/lab/lab.js';
import { Ashlar, CHART, NAMESPACE, untainted } from '../../kubernetes/scenarios/ashlar.js';
import { Ledger } from '../../kubernetes/scenarios/ledger.js';
import { retag, rollOut } from '../../kubernetes/scenarios/rollouts.js';

const TARGET_SECONDS = 15;
const TARGET_PAUSE = 5;
const TARGET_MIB = 600;

/** Each process's cgroups, and its proportional set size: a page that several share is split between them. */
const processes = () =>
  readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      try {
        const kib = Number(/^Pss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1]);
        return { cgroups: readFileSync(`/proc/${pid}/cgroup`, 'utf8'), mib: kib / 1024 };
      } catch {
        // It has ended, or is the kernel's.
        return [];
      }
    });

async function memoryOfPods(ashlar) {
  const [pods, all] = [await ashlar.pods(), processes()];
  return pods.map(({ metadata, spec }) => {
    const own = all.filter(({ cgroups }) => cgroups.includes(metadata.uid));
    if (own.length === 0) throw new Error(`found no process of ${metadata.name}`);
    const mib = Math.round(own.reduce((sum, process) => sum + process.mib, 0));
    return { node: spec.nodeName, part: metadata.labels['app.kubernetes.io/component'], mib };
  });
}

/** From the kill of a pod's node to that pod's first synced write on another. */
async function killInTurn(ashlar, ledger, kills) {
  const seconds = [];
  while (seconds.length < kills) {
    const victim = ledger.node;
    const killed = await victim.kill();
    const { at } = await ledger.next('wrote', killed, ({ node }) => node !== victim);
    seconds.push(Number((at - killed).toFixed(1)));
    if (seconds.length === kills) break;
    await victim.boot();
    await untainted(ashlar.lab, victim.name);
    await ashlar.atRest();
  }
  await ledger.verify();
  return seconds;
}

export async function measure(lab, { kills, restSeconds }) {
  const ashlar = new Ashlar(lab);
  await ashlar.atRest();
  await sleep(restSeconds * 1000);
  const pods = await memoryOfPods(ashlar);
  const ledger = await new Ledger(lab, 'bench').start('node-1');
  const image = await retag(lab.nodes, 'next');
  const pause = await ledger.undisturbedBy(() => rollOut(ashlar, image));
  const seconds = await killInTurn(ashlar, ledger, kills);

  const sorted = seconds.toSorted((a, b) => a - b);
  const median = Number(((sorted[(kills - 1) >> 1] + sorted[kills >> 1]) / 2).toFixed(1));
  const worst = sorted.at(-1);
  const nodes = lab.nodes.map(({ name }) => name);
  const sum = (node, part) =>
    pods.filter((pod) => pod.node === node && (!part || pod.part === part)).reduce((total, { mib }) => total + mib, 0);
  const fullestMib = Math.max(...nodes.map((node) => sum(node)));
  const memory = table([
    ['Memory at rest (MiB)', ...nodes],
    ...[...new Set(pods.map(({ part }) => part))].map((part) => [part, ...nodes.map((node) => sum(node, part) || '')]),
    [`all (target: at most ${TARGET_MIB})`, ...nodes.map((node) => sum(node))],
  ]);
  return {
    figures: { seconds, median, worst, pause, pods, fullestMib },
    text: `Failover over ${kills} kills: median ${median} s, worst ${worst} s (target: at most ${TARGET_SECONDS}). Each: ${seconds.join(', ')}\nLongest pause during an upgrade: ${pause} s (target: at most ${TARGET_PAUSE})\n\n${memory}`,
    met: worst <= TARGET_SECONDS && pause <= TARGET_PAUSE && fullestMib <= TARGET_MIB,
  };
}

/** On the lab's Kubernetes, with the chart's defaults. Ten kills, or `--runs` of them in a trial with `--size`. */
export async function failover({ size, runs, seconds }) {
  const lab = new Lab();
  try {
    await lab.start(3);
    await lab.helm('install', 'ashlar', CHART, NAMESPACE, '--create-namespace');
    return await measure(lab, { kills: size ? runs : 10, restSeconds: 2 * seconds });
  } finally {
    await lab.stop();
  }
}
