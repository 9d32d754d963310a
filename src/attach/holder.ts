// The program that keeps one loop device open for the attacher, which must not do so itself (see FuseChannel).
//
//   holder.js create FILE              makes the device
//   holder.js create-read-only FILE
//   holder.js resize NUMBER            makes it take the file's size
//   holder.js remove NUMBER            removes it, if nothing else uses it
//
// Each writes one `Report`. While the device lasts, the process then turns into the shell of holder-process.ts.
import { writeSync } from 'node:fs';
import { messageOf } from '../base/errors.js';
import { DEVICE_FD, type Report, shellFor } from './holder-process.js';
import { check, libc } from './libc.js';
import { createLoop, loopPath, removeLoop, resizeLoop } from './loop-device.js';

const F_SETFD = 2;

const report = (fields: Report): void => void writeSync(1, `${JSON.stringify(fields)}\n`);

function hold(number: number): void {
  for (const fd of [0, 1, 2, DEVICE_FD]) libc.fcntl(fd, F_SETFD, 0);
  check(libc.execv('/bin/sh', ['sh', ...shellFor(number), null]), 'running /bin/sh');
}

const [action, argument = ''] = process.argv.slice(2);
try {
  if (action === 'create' || action === 'create-read-only') {
    const { number, fd } = createLoop(argument, action !== 'create');
    report({ device: loopPath(number) });
    check(libc.dup2(fd, DEVICE_FD), 'keeping the loop device');
    hold(number);
  } else if (action === 'resize') {
    try {
      resizeLoop(DEVICE_FD);
      report({});
    } catch (error) {
      report({ error: messageOf(error) });
    }
    hold(Number(argument));
  } else {
    const obstacle = await removeLoop(Number(argument), DEVICE_FD);
    report({ obstacle });
    if (obstacle) hold(Number(argument));
  }
} catch (error) {
  report({ error: messageOf(error) });
}
