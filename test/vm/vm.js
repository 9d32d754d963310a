// A virtual machine with Debian's own kernel, for what the machine that runs the tests may lack: the NBD driver, and
// the right to grow a mounted ext4. It is emulated, so keep the test and the cluster outside, and run in it only what
// needs its kernel. It has no network.
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { cachePath } from '../../scripts/cache.js';
import { temporaryDir } from '../cluster/harness.js';
import { run, start } from '../system/tools.js';
import { Wire } from './wire.js';

const beside = (name) => join(import.meta.dirname, name);

async function kernelDir() {
  const dir = cachePath('vm', ['build-kernel.sh', 'init.sh'].map((name) => readFileSync(beside(name))).join());
  if (!existsSync(dir)) await run(beside('build-kernel.sh'), [dir]);
  return dir;
}

/** Boots one. It sees this machine's files at the same paths, and keeps its changes to itself. Call `destroy`. */
export async function startVm() {
  const kernel = await kernelDir();
  const dir = temporaryDir();
  const server = createServer().listen(join(dir, 'wire.sock'));
  const variables = `modules="${kernel}/lib/modules" node="${process.execPath}" agent="${beside('agent.js')}"`;
  const qemu = start([
    ...'qemu-system-x86_64 -m 1536 -smp 2 -cpu max -nodefaults -display none -no-reboot -nic none'.split(' '),
    ...['-kernel', join(kernel, 'vmlinuz'), '-initrd', join(kernel, 'initrd')],
    ...['-append', `console=ttyS0 quiet panic=-1 mitigations=off ${variables}`, '-serial', `file:${dir}/console`],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ...['-chardev', `socket,id=wire,path=${dir}/wire.sock`, '-device', 'virtio-serial'],
    ...['-device', 'virtserialport,chardev=wire'],
  ]);
  const stderrs = [];
  let wire;
  const stopped = qemu.finished.then(() => {
    const output = existsSync(join(dir, 'console')) ? readFileSync(join(dir, 'console'), 'utf8') : '';
    const failure = new Error(`the virtual machine has stopped:\n${qemu.stderr()}${output.slice(-4000)}`);
    wire?.close(failure);
    server.close();
    rmSync(dir, { recursive: true, force: true });
    return failure;
  });
  await new Promise((ready, reject) => {
    stopped.then(reject);
    once(server, 'connection').then(([socket]) => {
      socket.on('error', () => {});
      wire = new Wire(socket, socket, 0, { ready, stderr: (id, text) => void (stderrs[id] += text) });
    }, reject);
  });

  let reached = 0;
  return {
    /** As `run` of test/system/tools.js. */
    run: (program, args) => wire.call('run', program, args),
    /** As `start` of test/system/tools.js. Of `child` there is only `kill`. */
    start(command) {
      const id = stderrs.push('') - 1;
      return {
        child: { kill: (signal) => void wire.call('kill', id, signal).catch(() => {}) },
        stderr: () => stderrs[id],
        finished: wire.call('start', id, command).catch((error) => error),
      };
    },
    /** Lets the guest use a Unix socket or a loopback `HOST:PORT` of this machine, under the same name. */
    expose(name) {
      const [, host, port] = /^([\d.]+):(\d+)$/.exec(name) ?? [];
      const address = host ? { host, port: Number(port) } : { path: name };
      return wire.call('relay', address, address);
    },
    /** Gives the path, on this machine, of a socket that leads to a Unix socket of the guest. */
    async reach(path) {
      const here = join(dir, `${reached++}.sock`);
      await wire.relay({ path: here }, { path });
      return here;
    },
    async destroy() {
      qemu.child.kill('SIGKILL');
      await stopped;
    },
  };
}
