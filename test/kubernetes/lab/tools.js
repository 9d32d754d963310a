import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { cachePath } from '../../../scripts/cache.js';

async function built(part, notice) {
  const script = join(import.meta.dirname, 'build-tools.sh');
  const dir = cachePath('kubernetes', readFileSync(script));
  if (!existsSync(join(dir, part))) {
    console.error(`${notice} It goes into ${dir}.`);
    const lock = join(dirname(dir), 'kubernetes.lock');
    const [code] = await once(spawn('flock', [lock, script, dir, part], { stdio: ['ignore', 2, 2] }), 'exit');
    if (code !== 0) throw new Error(`${script} failed; it needs Go and a module proxy`);
  }
  return join(dir, part);
}

/**
 * The directory that holds Kubernetes, etcd, CoreDNS, Helm, the CSI sidecars, csi-sanity and, in crds/, the snapshot
 * CRDs. It is built if missing.
 */
export const kubeTools = () => built('bin', 'Building Kubernetes and its tools, a quarter of an hour from cold.');

/** The directory that holds e2e.test, ginkgo and agnhost. It is built if missing. */
export async function conformanceTools() {
  await kubeTools();
  return built('conformance', "Building Kubernetes' test suite, ten minutes from cold.");
}
