import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { AshlarError } from '../base/errors.js';
import { withAdmin } from './connect.js';
import type { Places } from './doctor/facts.js';
import type { Finding } from './doctor/finding.js';
import { defaultImage, globalsOf, nonEmpty, targetOf } from './options.js';
import { note, plural, report, table } from './output.js';
import { paint } from './terminal.js';

/** Not a failure of the command, so it is no `ErrorCode`. */
const EXIT_FOUND_PROBLEMS = 10;
const TONES = { ok: 'good', warn: 'warn', fail: 'bad' } as const;

interface Flags {
  local?: boolean;
  image?: string;
  dataDir?: string;
  kubeletDir?: string;
  probe: boolean;
}

async function examineMachine(places: Places): Promise<Finding[]> {
  if (process.platform !== 'linux') throw new AshlarError('invalid', 'Ashlar stores data only on Linux');
  const [{ factsOf }, { judgeNode }] = await Promise.all([import('./doctor/facts.js'), import('./doctor/node.js')]);
  return judgeNode('this machine', factsOf('/', places), { ...places, blockDriver: 'auto' });
}

async function examine({ local, image, dataDir, kubeletDir, probe }: Flags, command: Command): Promise<Finding[]> {
  const globals = globalsOf(command);
  if (local) return examineMachine({ dataDirs: [resolve(dataDir ?? '/var/lib/ashlar')], kubeletDir });
  const { dir, admin } = targetOf(globals);
  if (dir || admin) {
    const storage = await withAdmin(command, (await import('./doctor/storage.js')).judgeStorage);
    return [...(dir ? await examineMachine({ dataDirs: [resolve(dir)] }) : []), ...storage];
  }
  const kube = await (await import('./kube/config.js')).openKubeconfig(globals);
  const checkup = {
    image,
    defaultImage: defaultImage(command.parent!),
    spec: { dataDir, kubeletDir },
    probe,
    timeoutMs: globals.timeout,
  };
  return (await import('./doctor/kubernetes.js')).examineKubernetes(kube, checkup);
}

const describe = (findings: Finding[]): string =>
  table(
    findings.flatMap(({ level, subject, message, fix }) => [
      [paint(TONES[level], level), `${subject}: ${message}`],
      ...(fix ? [[' ', `  Fix: ${fix}`]] : []),
    ]),
  );

export function addDoctorCommands(program: Command): void {
  program
    .command('doctor')
    .summary('check the nodes, before or after installing, and say what to fix')
    .description(
      'Check Kubernetes, its nodes and the installation, if there is one, and say what to fix. To see a node it runs a ' +
        "short pod there, which reads the node's files. Exits with 10 if a check fails.",
    )
    .option('--no-probe', 'run no pods, and check only what the API server knows')
    .option('--image <image>', "for those pods (default: the one installed, or else the chart's)", nonEmpty)
    .option('--data-dir <dir>', 'where the data will go (default: as installed, or else /var/lib/ashlar)', nonEmpty)
    .option('--kubelet-dir <dir>', "kubelet's root (default: as installed, or else /var/lib/kubelet)", nonEmpty)
    .option('--local', 'check this machine as a node, and no cluster')
    .action(async (flags: Flags, command: Command) => {
      const findings = await examine(flags, command);
      report(command, findings, describe);
      const failed = findings.filter(({ level }) => level === 'fail').length;
      if (failed === 0) return;
      note(`ashlar: ${plural(failed, 'check')} failed`);
      process.exitCode = EXIT_FOUND_PROBLEMS;
    });

  program
    .command('probe <root> <places> <output>', { hidden: true })
    .description("what doctor's pods run: write the facts of the node whose files are at <root>")
    .action(async (root: string, places: string, output: string) => {
      const { factsOf } = await import('./doctor/facts.js');
      writeFileSync(output, JSON.stringify(factsOf(root, JSON.parse(places) as Places)));
    });
}
