// Block devices for a local cluster. Their attacher is no child of `ashlar dev`, so that they outlast its restarts; it
// starts with the first device and exits after the last.
import { mkdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Attacher, connectAttacher } from '../attach/client.js';
import { labelledDevices } from '../attach/nbd-label.js';
import { AshlarError } from '../base/errors.js';
import { Child } from './child.js';
import { checkClusterDir } from './cluster-file.js';
import { socketDir } from './files.js';

const START_MS = 30_000;

const attacherSocket = (dir: string): string => join(socketDir(dir), 'attacher.sock');

/** The attached volumes, or undefined if no attacher runs. */
const devices = (attacher: Attacher) => attacher.list().catch(() => undefined);

async function startAttacher(dir: string, attacher: Attacher): Promise<void> {
  const mounts = resolve(dir, 'attacher');
  mkdirSync(mounts, { recursive: true });
  const sockets = ['--socket', attacherSocket(dir), '--gateway-socket', join(socketDir(dir), 'gateway-0.sock')];
  const args = ['attacher', ...sockets, '--dir', mounts, '--exit-when-idle'];
  const child = new Child('the attacher', args, resolve(dir, 'logs', 'attacher.log'), { daemon: true });
  const deadline = performance.now() + START_MS;
  while (!(await devices(attacher))) {
    // `in-use` means that another command has just started one, which will do.
    const failure = child.running ? undefined : await child.exited;
    if (failure && failure.code !== 'in-use') throw failure;
    if (performance.now() > deadline) {
      await child.kill();
      throw failure ?? new AshlarError('unavailable', `the attacher did not start within ${START_MS / 1000} s`);
    }
    await sleep(50);
  }
}

/** Resolves to the device's path. A device that is there already grows to the volume's size. */
export async function attachLocally(dir: string, volume: string): Promise<string> {
  if (process.getuid?.() !== 0) {
    throw new AshlarError('invalid', 'a block device needs root: run this with sudo, or open the volume over NBD');
  }
  const attacher = connectAttacher(attacherSocket(dir));
  if (await devices(attacher)) {
    try {
      const device = await attacher.attach(volume);
      await attacher.grow(volume);
      return device;
    } catch (error) {
      // An idle attacher may have exited between the two calls.
      if (await devices(attacher)) throw error;
    }
  }
  await startAttacher(dir, attacher);
  return attacher.attach(volume);
}

/** Says whether the volume had a device. Works while the cluster is stopped. */
export async function detachLocally(dir: string, volume: string): Promise<boolean> {
  checkClusterDir(dir);
  const attacher = connectAttacher(attacherSocket(dir));
  if (process.getuid?.() !== 0)
    throw new AshlarError('invalid', 'removing a block device needs root: run this with sudo');
  // An NBD device outlives an attacher that was killed.
  const orphaned =
    !(await devices(attacher)) && labelledDevices(attacherSocket(dir)).some((it) => it.volume === volume);
  if (orphaned) await startAttacher(dir, attacher);
  if (!(await devices(attacher))?.some((device) => device.volume === volume)) return false;
  await attacher.detach(volume);
  return true;
}
