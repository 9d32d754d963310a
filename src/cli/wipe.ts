import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { AshlarError } from '../base/errors.js';
import { defaultImage, globalsOf, nonEmpty, targetOf } from './options.js';
import { note, plural, report, table } from './output.js';

interface WipeOptions {
  image: string;
  dataDir?: string[];
}

async function typedLine(): Promise<string> {
  for await (const line of createInterface({ input: process.stdin })) return line.trim();
  return '';
}

async function wipeCluster({ image, dataDir = [] }: WipeOptions, command: Command): Promise<void> {
  const { hostDir } = await import('../operator/schema.js');
  const bad = dataDir.find((dir) => !hostDir.safeParse(dir).success);
  if (bad !== undefined) throw new AshlarError('invalid', `--data-dir ${bad} is not an absolute path below the root`);
  const { refuseIfInstalled, survey, wipe } = await import('../operator/wipe.js');
  const globals = globalsOf(command);
  // Someone who has named a local cluster must not find that a Kubernetes one was meant.
  const { dir, admin } = targetOf(globals);
  if (dir ?? admin) {
    const named = dir ? '--cluster or ASHLAR_CLUSTER' : '--admin or ASHLAR_ADMIN';
    throw new AshlarError('invalid', `wipe works only through a kubeconfig, but ${named} names another cluster`);
  }
  const kube = await (await import('./kube/config.js')).openKubeconfig(globals);
  const { api, context } = kube;

  await kube.explained(refuseIfInstalled(api));
  const { targets, volumes } = await kube.explained(survey(api, dataDir));
  if (targets.length === 0) throw new AshlarError('not-found', 'no node is marked as holding data: give --data-dir');
  const phrase = `wipe ${context}`;
  note(table([['NODE', 'DIRECTORIES'], ...targets.map(({ node, dirs }) => [node, dirs.join(' ')])]));
  note(
    `\nThis destroys every volume and snapshot there, for good. Kubernetes knows ${plural(volumes.length, 'volume')}.`,
  );
  note(`To go on, type: ${phrase}`);
  if ((await typedLine()) !== phrase) throw new AshlarError('invalid', `that is not "${phrase}", so nothing was wiped`);
  process.stdin.destroy();

  // The question may have stood for a long time.
  await kube.explained(refuseIfInstalled(api).then(() => wipe(api, targets, image)));
  const advice = volumes.length > 0 ? ` These PersistentVolumes now lead nowhere: ${volumes.join(', ')}` : '';
  report(
    command,
    { wiped: targets, persistentVolumes: volumes },
    () => `Wiped ${plural(targets.length, 'node')}.${advice}`,
  );
}

export function addWipeCommand(program: Command): void {
  program
    .command('wipe')
    .summary('destroy the data that an uninstall left on the nodes')
    .description(
      'Destroy all volumes and snapshots on the nodes of a Kubernetes cluster from which Ashlar has been uninstalled. ' +
        'It uses the kubeconfig, and asks for a typed confirmation.',
    )
    .option('--image <image>', "Ashlar's image, as the nodes have it", nonEmpty, defaultImage(program))
    .option('--data-dir <dirs...>', 'directories to wipe on every node, besides those that the operator noted')
    .action(wipeCluster);
}
