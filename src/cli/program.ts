// Only this directory's light modules load at start. Each command imports what it runs, so that a chunk server carries
// neither gRPC nor the Kubernetes client.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { addDevCommands } from './dev.js';
import { addDoctorCommands } from './doctor.js';
import { addExamples } from './examples.js';
import { addGlobalOptions, PROGRAM } from './options.js';
import { addProcessCommands } from './processes.js';
import { addRecoverCommands } from './recover.js';
import { addRelayCommand } from './relay.js';
import { addScrubCommand } from './scrub.js';
import { addServerCommands } from './server.js';
import { addSnapshotCommands } from './snapshot.js';
import { addStatusCommand } from './status.js';
import { addTopCommand } from './top.js';
import { addVolumeCommands } from './volume.js';
import { addWipeCommand } from './wipe.js';

const AFTERWORD = `
On Kubernetes, through the kubeconfig:
  ${PROGRAM} doctor
  ${PROGRAM} status
  ${PROGRAM} volume show CLAIM -n NAMESPACE

On this machine:
  ashlar dev --dir /tmp/ashlar      # type the rest in another terminal
  export ASHLAR_CLUSTER=/tmp/ashlar
  ashlar volume create data --size 10Gi

Exit codes: 0 done, 1 unexpected failure, 2 bad input, 3 not found, 4 exists,
5 in use, 6 no space, 7 unavailable, 8 data lost, 9 denied, 10 a check failed.`;

export function createProgram(): Command {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
    version: string;
  };
  const program = new Command(PROGRAM)
    .description('Replicated block storage for Kubernetes')
    .version(version)
    .exitOverride()
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error: /, 'ashlar: ')) })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText('after', AFTERWORD);
  addGlobalOptions(program);

  program.commandsGroup('Commands:').helpCommand(true);
  addStatusCommand(program);
  addTopCommand(program);
  addDoctorCommands(program);
  addVolumeCommands(program);
  addSnapshotCommands(program);
  addScrubCommand(program);
  addServerCommands(program);
  addRecoverCommands(program);
  addWipeCommand(program);
  addDevCommands(program);
  addExamples(program);

  program.commandsGroup('Processes, which `ashlar dev` or the operator runs for you:');
  addProcessCommands(program);
  addRelayCommand(program);
  return program;
}
