import { readdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { connectAttacher } from '../../dist/attach/client.js';
import { libc } from '../../dist/attach/libc.js';
import { ASHLAR, until } from '../cluster/harness.js';
import { start } from './tools.js';

const LOOP_CTL_REMOVE = 0x4c81;

/**
 * Starts `ashlar attacher` with its sockets and mounts in `dir`, under the command `wrapper` if there is one. It takes
 * over from any that runs there, and is ready when this resolves, unless `wait` is false. With a `vm` it runs in that.
 */
export async function startAttacher(dir, gatewaySocket, { wrapper = [], driver = 'loop', wait = true, vm } = {}) {
  const socket = join(dir, 'attacher.sock');
  const mounts = join(dir, 'attacher');
  const flags = ['--socket', socket, '--gateway-socket', gatewaySocket, '--dir', mounts, '--driver', driver];
  flags.push('--handover-socket', join(dir, 'handover.sock'));
  if (vm) {
    await vm.run('mkdir', ['-p', dir]);
    flags.push('--host-proc', '/proc');
  }
  const launched = (vm?.start ?? start)([
    ...wrapper,
    'env',
    'ASHLAR_LOG=info',
    process.execPath,
    ASHLAR,
    'attacher',
    ...flags,
  ]);
  const client = connectAttacher(vm ? await vm.reach(socket) : socket);
  const logged = (text) =>
    until(`the attacher logs ${text}`, () => launched.stderr().includes(text), 300_000).catch((cause) => {
      throw new Error(launched.stderr(), { cause });
    });
  if (wait) await logged('"listening"');
  return {
    ...launched,
    ...client,
    mounts,
    logged,
    /** Leaves no process and, of those that nothing else has open, no device. */
    async destroy() {
      for (const { volume } of await client.list().catch(() => [])) await client.detach(volume).catch(() => {});
      launched.child.kill('SIGKILL');
      await launched.finished;
    },
  };
}

/** Whether a loop device has a file behind it. */
export const isBound = (device) =>
  readdirSync('/sys/block').includes(device.slice(5)) && readFileSync(`/sys/block/${device.slice(5)}/size`, 'utf8') > 0;

/** Removes the empty device that a killed attacher leaves. */
export async function removeEmptyLoop(device) {
  const control = await open('/dev/loop-control', 'r+');
  libc.ioctl(control.fd, LOOP_CTL_REMOVE, Number(/\d+$/.exec(device)[0]));
  await control.close();
}
