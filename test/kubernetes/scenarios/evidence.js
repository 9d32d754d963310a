import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './ashlar.js';

/** Copies what would go with the lab to a new directory under results/, and gives its path. */
export async function keepLogs(lab, ashlar) {
  const dir = join(ROOT, 'results', `lab-${new Date().toISOString().replace(/[-:]|\.\d+/g, '')}`);
  mkdirSync(dir, { recursive: true });
  writeFileSync(join(dir, 'cluster.txt'), await ashlar.describe());
  const sources = lab.nodes.flatMap((node) => [
    [node.path('/var/log'), node.name],
    [join(node.home, 'kubelet.log'), `${node.name}/kubelet.log`],
  ]);
  for (const [from, to] of [...sources, [join(lab.dir, 'kube-controller-manager.log'), 'controllers.log']]) {
    try {
      if (existsSync(from)) cpSync(from, join(dir, to), { recursive: true });
    } catch {
      // A pod has gone meanwhile, and its log with it.
    }
  }
  return dir;
}
