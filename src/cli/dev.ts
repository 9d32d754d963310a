import { resolve } from 'node:path';
import type { Command } from 'commander';
import { AshlarError } from '../base/errors.js';
import { quote } from '../base/units.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import type { Verb } from '../dev/control.js';
import type { Settings } from '../dev/plan.js';
import { exit } from './failure.js';
import { count, duration, flag, globalsOf, localDirOf, nonEmpty, size, targetOf } from './options.js';
import { note, report, shellWord, table } from './output.js';

const MAX_PROCESSES_PER_ROLE = 32;

const managerCount = flag((text) => {
  if (!['1', '3', '5'].includes(text)) throw new Error('A cluster has 1, 3 or 5 managers.');
  return Number(text);
});

function welcome(dir: string, { processes }: ClusterFile): string {
  const socket = processes.find(({ nbdSocket }) => nbdSocket)?.nbdSocket;
  return `The local cluster in ${dir} is ready.

${table([['NAME', 'PID', 'METRICS'], ...processes.map(({ name, pid, metricsUrl }) => [name, pid ?? '', metricsUrl])])}

In another terminal:
  export ASHLAR_CLUSTER=${shellWord(dir)}
  ashlar volume create data --size 10Gi
  nbdinfo ${shellWord(`nbd+unix:///data?socket=${socket}`)}

Ctrl-C stops it and keeps its data.`;
}

async function run({ dir: given, ...settings }: Partial<Settings> & { dir?: string }, command: Command): Promise<void> {
  const [stray] = command.args;
  if (stray !== undefined) {
    throw new AshlarError('invalid', `dev takes --dir DIR, kill NAME or start NAME, not ${quote(stray)}`);
  }
  const named = given ?? targetOf(globalsOf(command)).dir;
  if (!named) throw new AshlarError('invalid', 'a local cluster needs a directory: give --dir DIR');
  const dir = resolve(named);
  const { runDev } = await import('../dev/main.js');
  await runDev(dir, settings, {
    ready: (cluster) => report(command, cluster, () => welcome(dir, cluster)),
    event: note,
  });
  exit(0);
}

const act = (verb: Verb) => async (name: string, _: object, command: Command) => {
  const dir = command.optsWithGlobals<{ dir?: string }>().dir ?? localDirOf(command);
  await (await import('../dev/cluster-file.js')).readClusterFile(dir);
  const outcome = await (await import('../dev/control.js')).control(dir, verb, name);
  report(command, outcome, ({ pid, notReady }) => {
    if (pid === null) return `${name} is killed`;
    return `${name} is running as pid ${pid}${notReady ? `, but is not ready: ${notReady}` : ''}`;
  });
};

export function addDevCommands(program: Command): void {
  const processes = count(1, MAX_PROCESSES_PER_ROLE);
  const dev = program
    .command('dev')
    .summary('run a local cluster')
    .description('Run a local cluster in the foreground, or reopen one. A flag that is left out keeps its last value.')
    .usage('--dir <dir> [options] | kill <name> | start <name>')
    .option('--dir <dir>', 'where its data, logs and cluster.json go', nonEmpty)
    .option('--chunk-servers <count>', 'each on a node of its own (at first: 3)', processes)
    .option('--managers <count>', '1, 3 or 5, fixed once founded (at first: 3)', managerCount)
    .option('--gateways <count>', 'each with an NBD socket (at first: 1)', processes)
    .option('--capacity <size>', 'the most that each chunk server stores', size)
    .option('--rebuild-after <duration>', 'how long a server may be away before its data is rebuilt', duration)
    .option('--scrub-rate <size>', 'what each chunk server scrubs in a second', size)
    .option('--verify-writes', 'read each write back from the disk')
    .option('--no-verify-writes', 'stop doing so')
    .option('--paired', 'give each chunk server a paired directory; only for a new cluster')
    .option('--tls', 'use mutual TLS between the processes, with certificates that it issues')
    .option('--no-tls', 'stop doing so')
    .action(run);
  const name = ['<name>', 'such as chunk-0, manager-2 or gateway-0'] as const;
  dev
    .command('kill')
    .description('kill one process, as a crash would')
    .argument(...name)
    .action(act('kill'));
  dev
    .command('start')
    .description('start a process again, and wait until it is ready')
    .argument(...name)
    .action(act('start'));
  // Last, so that the subcommands do not inherit it. `run` has a better message for a stray word.
  dev.allowExcessArguments();
}
