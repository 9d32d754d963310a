import { spawnSync } from 'node:child_process';
import { chmodSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { GiB, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { until } from '../../cluster/harness.js';
import { startAttacher } from '../../system/attacher.js';
import { run, start } from '../../system/tools.js';
import { median } from '../clients.js';
import { fill, nbdTarget, verify } from '../fio.js';
import { withFullVolume } from '../systems/ashlar.js';
import { inRotation, labelOf, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = 0.5;
const MOUNTED = 'mounted';
const CLIENTS = 8;
const POSTGRES = '/usr/lib/postgresql';
const DATABASE = 'postgres';
const AS_POSTGRES = ['--reuid', 'postgres', '--regid', 'postgres', '--clear-groups'];

async function medianOf(runs, measure) {
  const figures = [];
  while (figures.length < runs) figures.push(await measure());
  return median(figures);
}

/** Transactions a second of a server with its default settings and its files in `dir`. */
async function pgbench(dir, scale, { runs, seconds }) {
  const bin = join(POSTGRES, readdirSync(POSTGRES).at(-1), 'bin');
  const data = join(dir, 'postgres');
  const socket = `@ashlar-bench-${process.pid}`;
  const client = (name, ...args) => run(join(bin, name), ['--host', socket, '--username', 'postgres', ...args]);
  await run('chown', ['postgres', dir]);
  await run('setpriv', [...AS_POSTGRES, join(bin, 'initdb'), '--no-locale', '--no-sync', data], { cwd: '/' });
  const server = start([join(bin, 'postgres'), '-D', data, '-k', socket, '--listen_addresses='], AS_POSTGRES);
  try {
    await until('PostgreSQL answers', () => client('pg_isready'));
    await client('pgbench', '--initialize', '--quiet', `--scale=${scale}`, DATABASE);
    await run('sync', ['-f', dir]);
    return await medianOf(runs, async () => {
      const report = await client('pgbench', `--client=${CLIENTS}`, `--time=${seconds}`, DATABASE);
      return Number(/^tps = ([\d.]+)/m.exec(report)[1]);
    });
  } finally {
    server.child.kill('SIGINT');
    await server.finished;
  }
}

async function withMount(cluster, mountPoint, use) {
  const attacher = await startAttacher(cluster.dir, cluster.process('gateway-0').nbdSocket, { driver: 'auto' });
  const unmount = (...flags) => spawnSync('umount', [...flags, mountPoint]);
  const onExit = () => unmount('--lazy');
  process.prependListener('exit', onExit);
  try {
    const device = await attacher.attach(MOUNTED);
    await run('mkfs.ext4', ['-q', '-E', 'nodiscard,lazy_itable_init=0,lazy_journal_init=0', device]);
    await run('mount', [device, mountPoint]);
    return await use(device);
  } finally {
    process.off('exit', onExit);
    unmount();
    await attacher.destroy();
  }
}

/** What a pod gets: the six workloads on a file of a mounted ext4 beside a like volume over NBD, and pgbench. */
export async function mounted({ newDir, size = GiB, ...length }) {
  const mountPoint = newDir();
  // PostgreSQL refuses to run as root.
  chmodSync(dirname(mountPoint), 0o711);
  // A unit of scale is 16 MiB of tables, and as much log again.
  const scale = Math.max(1, Math.floor(size / (100 * MiB)));
  const figures = await withFullVolume(newDir(), size, {}, async (overNbd, cluster) => {
    await cluster.createVolume(MOUNTED, size);
    await fill(nbdTarget(cluster.uri(MOUNTED)));
    return withMount(cluster, mountPoint, async (device) => {
      const filename = join(mountPoint, 'file');
      const target = { job: { ioengine: 'libaio', direct: 1, filename, size: Math.floor((0.75 * size) / MiB) * MiB } };
      await fill(target);
      const workloads = [];
      for (const workload of WORKLOADS) {
        const [nbd, mounted] = await inRotation([subjectOf(overNbd, workload), subjectOf(target, workload)], length);
        workloads.push({ name: workload.name, unit: workload.unit, nbd, mounted, ratio: mounted / nbd });
      }
      await verify(target);
      await run('rm', [filename]);
      return { device, workloads, pgbench: { scale, mounted: await pgbench(mountPoint, scale, length) } };
    });
  });
  const { device, workloads, pgbench: tps } = figures;
  tps.local = await pgbench(newDir(), scale, length);

  const text = [
    table([
      ['Workload', 'NBD', `ext4 on ${device}`, 'ratio'],
      ...workloads.map((row) => [labelOf(row), rounded(row.nbd), rounded(row.mounted), row.ratio.toFixed(2)]),
    ]),
    `Target: a ratio of ${TARGET} on every row.`,
    `pgbench, scale ${scale}, ${CLIENTS} clients: ${rounded(tps.mounted)} transactions a second on the volume, ` +
      `${rounded(tps.local)} on a local directory (${(tps.mounted / tps.local).toFixed(2)}).`,
  ].join('\n');
  return { figures: { sizeBytes: size, ...figures }, text, met: workloads.every(({ ratio }) => ratio >= TARGET) };
}
