import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { cachePath } from '../../../scripts/cache.js';

/** The directory that holds Kubernetes, etcd, CoreDNS, Helm, the CSI sidecars and csi-sanity, built if missing. */
export async function kubeTools() {
  const script = join(import.meta.dirname, 'build-tools.sh');
  const dir = cachePath('kubernetes', readFileSync(script));
  if (!existsSync(join(dir, 'bin'))) {
    console.error(`Building Kubernetes and its tools into ${dir}. From cold this takes a quarter of an hour.`);
    const lock = join(dirname(dir), 'kubernetes.lock');
    const [code] = await once(spawn('flock', [lock, script, dir], { stdio: ['ignore', 2, 2] }), 'exit');
    if (code !== 0) throw new Error(`${script} failed; it needs Go and a module proxy`);
  }
  return join(dir, 'bin');
}
