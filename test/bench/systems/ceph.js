import { randomUUID } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GiB } from '../../../dist/base/geometry.js';
import { LOOPBACK, reserveFreePort } from '../../../dist/dev/ports.js';
import { until } from '../../cluster/harness.js';
import { run, serve } from '../programs.js';

const OSDS = ['0', '1', '2'];
const PLACEMENT_GROUPS = 32;
const COMMAND_MS = 180_000;

/** Ceph at its best on one machine: no authentication, no debug logs, and the settings for SSDs. */
function configuration(dir, fsid, monitor, sizeBytes) {
  const each = (names, setting) => Object.fromEntries(names.map(setting));
  const settings = {
    fsid,
    mon_host: monitor,
    public_addr: LOOPBACK,
    cluster_addr: LOOPBACK,
    ...each(['cluster', 'service', 'client'], (party) => [`auth_${party}_required`, 'none']),
    ...each(['ms', 'osd', 'bluestore', 'bluefs', 'rocksdb', 'bdev'], (part) => [`debug_${part}`, '0/0']),
    ...each(['run_dir', 'crash_dir'], (name) => [name, dir]),
    ...each(['mon', 'mgr', 'osd'], (daemon) => [`${daemon}_data`, join(dir, '$name')]),
    log_file: join(dir, '$name.log'),
    mon_cluster_log_file: join(dir, 'cluster.log'),
    mon_data_avail_crit: 1,
    mgr_initial_modules: 'iostat',
    // All three copies are on one host.
    osd_crush_chooseleaf_type: 0,
    osd_pool_default_size: OSDS.length,
    osd_pool_default_pg_autoscale_mode: 'off',
    bluestore_block_size: 5 * GiB + sizeBytes,
    // A virtual disk may say that it rotates.
    bluestore_debug_enforce_settings: 'ssd',
    // A write is then durable when it is acknowledged, as Ashlar's are.
    rbd_cache: false,
  };
  return ['[global]', ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`), ''].join('\n');
}

/** Runs `use` on an RBD image of three copies, in a new Ceph cluster on loopback. */
export async function withCeph(dir, sizeBytes, use) {
  const env = { ...process.env, CEPH_CONF: join(dir, 'ceph.conf') };
  const command = (program, ...args) => run(program, args, { env, timeout: COMMAND_MS });
  const stops = [];
  const daemon = (program, id) => stops.push(serve(program, ['--foreground', '--id', id], { env }));
  try {
    const [fsid, monitor] = [randomUUID(), `[v2:${LOOPBACK}:${await reserveFreePort()}]`];
    writeFileSync(env.CEPH_CONF, configuration(dir, fsid, monitor, sizeBytes));
    for (const name of ['mgr.a', ...OSDS.map((id) => `osd.${id}`)]) mkdirSync(join(dir, name));

    const map = join(dir, 'monmap');
    await command('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', monitor, map);
    await command('ceph-mon', '--id', 'a', '--mkfs', '--monmap', map);
    daemon('ceph-mon', 'a');
    daemon('ceph-mgr', 'a');
    for (const id of OSDS) {
      const uuid = randomUUID();
      await command('ceph', 'osd', 'new', uuid, id);
      await command('ceph-osd', '--id', id, '--mkfs', '--osd-uuid', uuid);
      daemon('ceph-osd', id);
    }
    await command('ceph', 'osd', 'pool', 'create', 'bench', String(PLACEMENT_GROUPS));
    await command('rbd', 'pool', 'init', 'bench');
    await command('rbd', 'create', 'bench/bench', '--size', `${sizeBytes}B`, '--image-feature', 'layering');

    // Until then, it would be measured with fewer copies, or while it recovers.
    const clean = async () => {
      const { num_pgs, pgs_by_state } = JSON.parse(await command('ceph', 'status', '--format=json')).pgmap;
      return num_pgs >= PLACEMENT_GROUPS && pgs_by_state.every(({ state_name }) => state_name === 'active+clean');
    };
    await until("Ceph's placement groups are clean", clean, COMMAND_MS);
    const dropCaches = () => command('ceph', 'tell', 'osd.*', 'cache', 'drop');
    return await use({ job: { ioengine: 'rbd', pool: 'bench', rbdname: 'bench' }, env, dir, dropCaches });
  } finally {
    await Promise.all(stops.map((stop) => stop()));
    rmSync(dir, { recursive: true });
  }
}
