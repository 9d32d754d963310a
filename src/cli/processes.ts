import type { Command } from 'commander';
import type { runAttacher } from '../attach/main.js';
import { AshlarError } from '../base/errors.js';
import { limitYoungGeneration } from '../base/young-generation.js';
import type { runChunkServer } from '../chunk-server/main.js';
import type { runCsiController, runCsiNode } from '../csi/main.js';
import type { runGateway } from '../gateway/main.js';
import type { runManager } from '../manager/main.js';
import { defineOperator } from './operator.js';
import { address, addresses, count, duration, flag, globalsOf, nonEmpty, size, targetOf } from './options.js';

type OptionsOf<Run extends (options: never) => unknown> = Parameters<Run>[0];

const managers = flag((text) => {
  const parsed = addresses(text);
  if (![1, 3, 5].includes(parsed.length)) throw new Error(`A cluster has 1, 3 or 5 managers, not ${parsed.length}.`);
  if (new Set(parsed).size < parsed.length) throw new Error('Each manager needs an address of its own.');
  return parsed;
});

const MANAGERS = [
  '--managers <addresses>',
  "the managers' --listen addresses, in id order, as A,B,C",
  managers,
] as const;
const NODE = ['--node <name>', 'the node that it runs on', nonEmpty] as const;
const DATA_DIR = ['--data-dir <dir>', 'an existing directory that only it uses', nonEmpty] as const;
const ENDPOINT = ['--endpoint <path>', 'the Unix socket to serve CSI on', nonEmpty] as const;

const localProcessCommand = (parent: Command, name: string, description: string): Command =>
  parent
    .command(name)
    .description(description)
    .configureHelp({ showGlobalOptions: false })
    .option('--metrics-listen <address>', 'serve /metrics, /healthz and /readyz on HOST:PORT or :PORT', address);

const processCommand = (parent: Command, name: string, description: string): Command =>
  localProcessCommand(parent, name, description)
    .option('--tls-dir <dir>', 'use mutual TLS, with the ca.crt, tls.crt and tls.key there', nonEmpty)
    // It is a global option too, and commander gives the value to that one.
    .hook('preAction', (command) => void command.setOptionValue('tlsDir', globalsOf(command).tlsDir));

/** `--admin` is a global option, so commander does not hand it to the action. */
function withAdminOption<T>(options: T, command: Command): T & { admin: string[] } {
  const { admin } = targetOf(globalsOf(command));
  if (!admin) throw new AshlarError('invalid', "the managers' admin addresses are needed: give --admin A,B,C");
  return { ...options, admin };
}

function addStorageProcesses(program: Command): void {
  processCommand(program, 'manager', 'keep the record of volumes, layouts and attachments')
    .requiredOption('--id <number>', 'its place in --peers, from 0', count(0, 4))
    .requiredOption('--peers <addresses>', MANAGERS[1], managers)
    .requiredOption('--listen <address>', 'for the other processes', address)
    .requiredOption('--admin-listen <address>', 'for the CLI, the CSI driver and the operator', address)
    .requiredOption(...DATA_DIR)
    .addOption(
      program
        .createOption('--rebuild-after <duration>', 'how long a server may be away before its data is rebuilt')
        .argParser(duration)
        .default(600_000, '10m'),
    )
    .option('--allow-unpublished', 'with --tls-dir, let any gateway open a volume that is published to no node')
    .action(async (options: OptionsOf<typeof runManager>) => {
      if (options.id >= options.peers.length) {
        throw new AshlarError(
          'invalid',
          `--id ${options.id} is not in --peers, whose last id is ${options.peers.length - 1}`,
        );
      }
      await (await import('../manager/main.js')).runManager(options);
    });

  processCommand(program, 'chunk-server', 'store replicas in one directory')
    .requiredOption('--name <name>', 'unique in the cluster', nonEmpty)
    .requiredOption(...NODE)
    .requiredOption(...MANAGERS)
    .requiredOption('--listen <address>', 'for the other processes', address)
    .option('--advertise <address>', 'where they reach it, if not at --listen', address)
    .requiredOption(...DATA_DIR)
    .option('--paired-dir <dir>', 'a second copy of the data directory, on another disk', nonEmpty)
    .option('--capacity <size>', 'the most that it stores (default: the file system)', size)
    .option('--verify-writes', 'read each write back from the disk')
    .option('--scrub-rate <size>', 'what it scrubs in a second', size)
    .action(async (options: OptionsOf<typeof runChunkServer>) => {
      limitYoungGeneration();
      await (await import('../chunk-server/main.js')).runChunkServer(options);
    });

  processCommand(program, 'gateway', 'serve volumes over NBD')
    .requiredOption(...NODE)
    .requiredOption(...MANAGERS)
    .requiredOption('--socket <path>', 'the Unix socket to serve NBD on', nonEmpty)
    .option('--published-only', 'serve only the volumes that are published to its node')
    .option('--standby', 'if another gateway serves the socket, wait for it to stop')
    .action(async (options: OptionsOf<typeof runGateway>) => {
      limitYoungGeneration();
      await (await import('../gateway/main.js')).runGateway(options);
    });

  localProcessCommand(program, 'attacher', "turn a gateway's volumes into block devices")
    .requiredOption('--socket <path>', 'the Unix socket to take requests on', nonEmpty)
    .requiredOption('--gateway-socket <path>', "the gateway's NBD socket", nonEmpty)
    .requiredOption('--dir <dir>', 'where it keeps its mounts', nonEmpty)
    .option('--driver <name>', "nbd (the kernel's), loop (FUSE and a loop device) or auto", 'auto')
    .option(
      '--handover-socket <path>',
      'the Unix socket on which attachers pass their volumes to their successors',
      nonEmpty,
    )
    .option('--host-proc <dir>', "the host's /proc, when it runs in a container", nonEmpty)
    .option('--exit-when-idle', 'exit once no volume is attached')
    .action(async (options: OptionsOf<typeof runAttacher>) => {
      await (await import('../attach/main.js')).runAttacher(options);
    });
}

function addKubernetesProcesses(program: Command): void {
  const csi = program.command('csi').description('serve the Container Storage Interface');
  processCommand(csi, 'controller', 'create, delete and publish volumes, through the managers at --admin A,B,C')
    .requiredOption(...ENDPOINT)
    .action(async (options: OptionsOf<typeof runCsiController>, command: Command) => {
      await (await import('../csi/main.js')).runCsiController(withAdminOption(options, command));
    });

  processCommand(csi, 'node', 'format and mount volumes, with the managers at --admin A,B,C')
    .requiredOption(...ENDPOINT)
    .requiredOption(...NODE)
    .requiredOption('--attacher-socket <path>', "the attacher's socket", nonEmpty)
    .requiredOption('--state-dir <dir>', 'a directory on disk that outlives the process', nonEmpty)
    .option('--registration-dir <dir>', "kubelet's plugins_registry, to register in", nonEmpty)
    .option('--kubelet-endpoint <path>', '--endpoint as kubelet sees it', nonEmpty)
    .action(async (options: OptionsOf<typeof runCsiNode>, command: Command) => {
      await (await import('../csi/main.js')).runCsiNode(withAdminOption(options, command));
    });

  const operator = processCommand(program, 'operator', 'run the pods that a StorageCluster asks for');
  defineOperator(operator);
  // `--namespace` is a global option too, and commander gives the value to that one.
  program.hook('preSubcommand', () => void operator.setOptionValue('namespace', globalsOf(program).namespace));
}

export function addProcessCommands(program: Command): void {
  addStorageProcesses(program);
  addKubernetesProcesses(program);
}
