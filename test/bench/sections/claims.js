import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { installWithSnapshots } from '../../kubernetes/csi-lab.js';
import { Lab } from '../../kubernetes/lab/lab.js';
import { until } from '../../kubernetes/lab/until.js';
import { ROOT } from '../../kubernetes/scenarios/ashlar.js';
import { claim, storageClass } from '../../kubernetes/scenarios/workloads.js';

const CLAIMS = 100;
const TARGET_SECONDS = 60;

/** How long a hundred claims, made at once in a class that binds immediately, take to be bound on three nodes. */
export async function claims() {
  execFileSync(join(ROOT, 'scripts/debian-packages.sh'), ['kubernetes'], { stdio: 'inherit' });
  const lab = new Lab();
  try {
    await lab.start(3);
    const ashlar = await installWithSnapshots(lab);
    await lab.apply(storageClass('immediate', {}));
    const items = Array.from({ length: CLAIMS }, (_, n) => claim(`claim-${n}`, { storageClassName: 'immediate' }));

    const started = performance.now();
    await lab.run(['kubectl', 'create', '--filename=-'], JSON.stringify({ apiVersion: 'v1', kind: 'List', items }));
    const bound = async () =>
      (await lab.get('persistentvolumeclaims')).items.filter(({ status }) => status.phase === 'Bound').length ===
      CLAIMS;
    await until('every claim to be bound', bound, { seconds: 600, everyMs: 1000 });
    const seconds = (performance.now() - started) / 1000;

    const { volumes } = await ashlar.json('status');
    if (volumes.total !== CLAIMS) throw new Error(`${CLAIMS} claims made ${volumes.total} volumes`);
    return {
      figures: { claims: CLAIMS, seconds },
      text: `${CLAIMS} claims were bound in ${seconds.toFixed(1)} s (target: ${TARGET_SECONDS} s).`,
      met: seconds <= TARGET_SECONDS,
    };
  } finally {
    await lab.stop();
  }
}
