// A program: write-image.js IMAGE DEVICE copies a sparse image of a file system onto a volume that holds no data.
//
// It may be stopped at any point. The first block is the commit record: it is claimed before anything else is written
// and gets the image's own first block last, and a block's write is atomic. So a volume is always blank, claimed (and
// then cannot be mounted), or whole.
import { execFileSync } from 'node:child_process';
import { constants, fstatSync, fsyncSync, openSync, readSync, writeSync } from 'node:fs';
import { alignedBuffer } from '../../base/buffers.js';
import { assert, messageOf } from '../../base/errors.js';
import { BLOCK } from '../../base/geometry.js';
import { dataRanges } from '../../base/holes.js';
import { CLAIM, judgeStart, START_BYTES } from './device-start.js';

function writeImage(imagePath: string, devicePath: string): void {
  const image = openSync(imagePath, 'r');
  // Exclusive, so nothing mounts or formats it between the check below and the end. That also makes this program
  // harmless if it outlives the plugin that started it.
  const device = openSync(devicePath, constants.O_RDWR | constants.O_EXCL);
  // The first block bypasses the page cache, which could show a write that never reached the volume.
  const direct = openSync(devicePath, constants.O_RDWR | constants.O_DIRECT | constants.O_DSYNC);
  const aligned = alignedBuffer(START_BYTES);
  const load = (offset: number, length: number): Buffer => {
    assert(readSync(image, aligned, 0, length, offset) === length, 'the image is read whole');
    return aligned.subarray(0, length);
  };
  const write = (file: number, data: Buffer, offset: number): void =>
    assert(writeSync(file, data, 0, data.length, offset) === data.length, 'the device is written whole');

  const start = judgeStart(aligned.subarray(0, readSync(direct, aligned, 0, START_BYTES, 0)));
  if (start === 'data') throw new Error('the volume holds data, and is left as it is');
  if (start === 'blank') write(direct, aligned.subarray(0, CLAIM.copy(aligned)), 0);
  // The image's holes must read as zeros, and an earlier attempt may have written there.
  else execFileSync('blkdiscard', ['--force', '--offset', String(BLOCK), devicePath], { stdio: 'pipe' });

  const zeros = Buffer.alloc(aligned.length);
  for (const [from, to] of dataRanges(image, BLOCK, fstatSync(image).size)) {
    for (let offset = from; offset < to; offset += aligned.length) {
      const data = load(offset, Math.min(aligned.length, to - offset));
      if (!data.equals(zeros.subarray(0, data.length))) write(device, data, offset);
    }
  }
  fsyncSync(device);
  write(direct, load(0, BLOCK), 0);
}

try {
  writeImage(process.argv[2]!, process.argv[3]!);
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
