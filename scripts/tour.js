// `npm start`: runs a local cluster in a temporary directory, writes a volume, and reads it back.
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { MiB } from '../dist/base/geometry.js';
import { readClusterFile } from '../dist/dev/cluster-file.js';
import { connectNbd } from '../dist/nbd/client.js';

const ASHLAR = join(import.meta.dirname, '../bin/ashlar.js');
const NEXT = `Try it yourself, from this directory:

  npx ashlar dev --dir /tmp/ashlar      # runs until Ctrl-C; type the rest in another terminal
  export ASHLAR_CLUSTER=/tmp/ashlar
  npx ashlar volume create data --size 10Gi      # prints a URI for fio, qemu-img or nbdcopy
  npx ashlar dev kill chunk-0
  npx ashlar status

README.md shows how to install it on Kubernetes, and docs/cli.md lists every command.`;

async function tour(dir) {
  const ashlar = async (...args) => {
    const { stdout } = await promisify(execFile)(process.execPath, [ASHLAR, ...args, '--cluster', dir]);
    console.log(`$ ashlar ${args.join(' ')}\n${stdout}`);
  };
  await ashlar('volume', 'create', 'tour', '--size', '1Ti');

  const { processes } = await readClusterFile(dir);
  const volume = await connectNbd(processes.find(({ role }) => role === 'gateway').nbdSocket, 'tour');
  const data = randomBytes(8 * MiB);
  await volume.write(0, data);
  console.log('Wrote 8 MiB over NBD. Three chunk servers have each synced a copy.');
  if (!data.equals(await volume.read(0, data.length))) throw new Error('the volume did not return what was written');
  console.log('Read it back: every byte matches.\n');
  await volume.close();

  await ashlar('status');
}

// A reader that leaves early, such as `head`, must not keep the cluster from being cleaned up.
process.stdout.on('error', () => {});
const dir = mkdtempSync(join(tmpdir(), 'ashlar-'));
console.log(`Starting three managers, three chunk servers and a gateway in ${dir}\n`);
const dev = spawn(process.execPath, [ASHLAR, 'dev', '--dir', dir], { stdio: ['ignore', 'pipe', 'inherit'] });
const stopped = once(dev, 'close');
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => dev.kill());
try {
  const cutShort = stopped.then(() => Promise.reject(new Error('the local cluster stopped')));
  await Promise.race([once(dev.stdout, 'data').then(() => tour(dir)), cutShort]);
  console.log(NEXT);
} catch (error) {
  console.error(`The tour failed: ${error.message}`);
  process.exitCode = 1;
} finally {
  dev.kill();
  await stopped;
  rmSync(dir, { recursive: true, force: true });
}
