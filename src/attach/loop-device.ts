import { closeSync, constants, fsyncSync, openSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { errnoOf } from '../base/errors.js';
import { BLOCK } from '../base/geometry.js';
import { FIRST_NUMBER, OPENER_PATIENCE_MS } from './block-device.js';
import { check, ensureDeviceNode, ensureNode, lastError, libc } from './libc.js';

// Numbers and offsets are those of <linux/loop.h>.
const LOOP_CLR_FD = 0x4c01;
const LOOP_GET_STATUS64 = 0x4c05;
const LOOP_SET_CAPACITY = 0x4c07;
const LOOP_CONFIGURE = 0x4c0a;
const LOOP_CTL_ADD = 0x4c80;
const LOOP_CTL_REMOVE = 0x4c81;
const AUTOCLEAR_AND_DIRECT_IO = 4 | 16;
const CONFIG_BYTES = 304;
const CONFIG_FLAGS_AT = 60;

export const loopPath = (number: number): string => `/dev/loop${number}`;

const openControl = (): number => openSync(ensureNode('/dev/loop-control', constants.S_IFCHR, 10, 237), 'r+');

/**
 * Puts a new loop device on a file. It lasts until its last descriptor is closed.
 *
 * An existing device is never taken, even if it is free: it may be one that a killed attacher left, with a container
 * that still knows it by number and would then write to another volume.
 */
export function createLoop(file: string, readOnly: boolean): { number: number; fd: number } {
  const config = Buffer.alloc(CONFIG_BYTES);
  // The device of a file that is open only for reading is read-only.
  config.writeUInt32LE(openSync(file, (readOnly ? constants.O_RDONLY : constants.O_RDWR) | constants.O_DIRECT), 0);
  config.writeUInt32LE(BLOCK, 4);
  config.writeUInt32LE(AUTOCLEAR_AND_DIRECT_IO, CONFIG_FLAGS_AT);
  const control = openControl();
  for (let number = FIRST_NUMBER; ; number++) {
    const added = libc.ioctl(control, LOOP_CTL_ADD, number);
    if (added < 0 && lastError() === 'EEXIST') continue;
    check(added, 'adding a loop device');
    const fd = openSync(ensureDeviceNode(loopPath(number)), 'r+');
    const configured = libc.ioctlOn(fd, LOOP_CONFIGURE, config);
    // Someone who asked for any free device was given this one.
    if (configured < 0 && lastError() === 'EBUSY') continue;
    check(configured, 'configuring a loop device, which needs Linux 5.8,');
    // Some kernels refuse to mount a device that anyone has open for writing.
    return { number, fd: openSync(loopPath(number), 'r') };
  }
}

/** Makes the device take its file's size. */
export const resizeLoop = (fd: number): void =>
  void check(libc.ioctl(fd, LOOP_SET_CAPACITY, 0), 'resizing the loop device');

/** Whether a file system or another driver has claimed the device, in any mount namespace. */
function isClaimed(number: number): boolean {
  try {
    closeSync(openSync(loopPath(number), constants.O_RDONLY | constants.O_EXCL));
    return false;
  } catch (error) {
    return errnoOf(error) === 'EBUSY';
  }
}

/** The kernel clears a device only for its sole opener, and from then on denies that it has a status. */
function tryClear(fd: number): boolean {
  try {
    fsyncSync(fd);
  } catch {
    // The writer has had this error, and the pages are no longer dirty: keeping the device would save nothing.
  }
  libc.ioctl(fd, LOOP_CLR_FD, 0);
  return libc.ioctlOn(fd, LOOP_GET_STATUS64, Buffer.alloc(CONFIG_BYTES)) < 0 && lastError() === 'ENXIO';
}

/** Removes the device and closes `fd`, or leaves both as they are and says what is in the way. */
export async function removeLoop(number: number, fd: number): Promise<'mounted' | 'open' | undefined> {
  if (isClaimed(number)) return 'mounted';
  let deadline: number | undefined;
  while (!tryClear(fd)) {
    deadline ??= performance.now() + OPENER_PATIENCE_MS;
    if (performance.now() > deadline) return 'open';
    await setTimeout(50);
  }
  closeSync(fd);
  // If udev is looking at it just now, an empty device stays behind, which does no harm.
  libc.ioctl(openControl(), LOOP_CTL_REMOVE, number);
  return undefined;
}
