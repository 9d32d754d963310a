// node warden.js DIR
// Opens the PID and network namespaces that hold the whole lab, and prints the id of their first process. When its
// standard input closes, however the tests ended, it ends that process. The kernel then kills all the others, and their
// mounts and networks go with them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { basename } from 'node:path';
import { removeCgroups } from './cgroups.js';
import { loopDevicesOf, releaseLoopDevices } from './loop-devices.js';
import { descendant } from './processes.js';
import { until } from './until.js';

const dir = process.argv[2];
const told = new Promise((resolve) => {
  process.stdin.on('close', resolve).resume();
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, resolve);
});

// `cat` ends when this process does, so not even SIGKILL here leaves the lab running.
const world = spawn('unshare', ['--net', '--pid', '--fork', 'cat'], { stdio: ['pipe', 'ignore', 'inherit'] });
const ended = once(world, 'exit');
process.stdout.on('error', () => {});
console.log(await until('the namespaces', () => descendant(world.pid, 1), { seconds: 30, everyMs: 20 }));

await told;
const devices = loopDevicesOf(dir);
world.stdin.end();
await ended;
await releaseLoopDevices(devices);
await until('the cgroups to empty', () => removeCgroups(basename(dir)));
rmSync(dir, { recursive: true });
process.exit(0);
