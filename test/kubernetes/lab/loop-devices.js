// Loop devices belong to the machine, not to a namespace, so they are all that can outlive the lab's processes.
import { spawnSync } from 'node:child_process';
import { closeSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import koffi from 'koffi';
import { until } from './until.js';

const LOOP_CTL_REMOVE = 0x4c81;

function read(device, file) {
  try {
    return readFileSync(join('/sys/block', device, file), 'utf8').trim();
  } catch {
    return '';
  }
}

/**
 * The devices, Ashlar's and kubelet's, whose backing file is named after a volume that this lab's etcd has heard of.
 * Ask before killing a node: the names go with its mounts.
 */
export const loopDevicesOf = (dir) =>
  readdirSync('/sys/block')
    .map((name) => ({ name, file: read(name, 'loop/backing_file'), use: read(name, 'diskseq') }))
    .filter(({ file }) => {
      const volume = /pvc-[0-9a-f-]{36}/.exec(file)?.[0];
      return volume && spawnSync('grep', ['-rqF', volume, join(dir, 'etcd')]).status === 0;
    });

export async function releaseLoopDevices(devices) {
  // The sequence number tells a device that has since gone to someone else.
  const bound = () =>
    devices.filter(({ name, use }) => read(name, 'loop/backing_file') && read(name, 'diskseq') === use);
  await until('the loop devices to clear', () => {
    for (const { name } of bound()) spawnSync('losetup', ['--detach', `/dev/${name}`]);
    return bound().length === 0;
  });
  // The attacher adds a new device for each volume. The kernel refuses to remove one that is in use.
  for (const { name } of devices.filter(({ file }) => file.includes('ashlar:'))) {
    const control = openSync('/dev/loop-control', 'r+');
    koffi.load('libc.so.6').func('int ioctl(int, unsigned long, long)')(
      control,
      LOOP_CTL_REMOVE,
      Number(name.slice(4)),
    );
    closeSync(control);
  }
}
