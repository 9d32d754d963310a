// Only this directory's own modules load at start. Each command imports what it runs, so that a chunk server carries
// neither gRPC nor the Kubernetes client.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { addDevCommands } from './dev.js';
import { fail, guardOutput } from './failure.js';
import { addGlobalOptions } from './options.js';
import { addProcessCommands } from './processes.js';
import { addRecoverCommands } from './recover.js';
import { addScrubCommand } from './scrub.js';
import { addServerCommands } from './server.js';
import { addSnapshotCommands } from './snapshot.js';
import { addStatusCommand } from './status.js';
import { addVolumeCommands } from './volume.js';

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
  version: string;
};

const program = new Command('ashlar')
  .description('Replicated block storage for Kubernetes')
  .version(version)
  .exitOverride()
  .configureHelp({ showGlobalOptions: true })
  .configureOutput({ outputError: (text, write) => write(text.replace(/^error: /, 'ashlar: ')) })
  .showHelpAfterError('Add --help to see the usage.')
  .addHelpText(
    'after',
    `
Try it on this machine:
  ashlar dev --dir /tmp/ashlar &
  export ASHLAR_CLUSTER=/tmp/ashlar
  ashlar volume create data --size 10Gi
  ashlar status

Exit codes: 0 done, 1 unexpected failure, 2 bad input, 3 not found, 4 exists,
5 in use, 6 no space, 7 unavailable, 8 data lost, 9 denied.`,
  );
addGlobalOptions(program);

program.commandsGroup('Commands:').helpCommand(true);
addDevCommands(program);
addStatusCommand(program);
addVolumeCommands(program);
addSnapshotCommands(program);
addScrubCommand(program);
addServerCommands(program);
addRecoverCommands(program);

program.commandsGroup('Processes, which `ashlar dev` or the operator runs for you:');
addProcessCommands(program);

guardOutput();
process.on('uncaughtException', fail);
program.parseAsync().catch(fail);
