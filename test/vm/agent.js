// Runs in the guest, and does what the host asks.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream, createWriteStream, openSync, readdirSync } from 'node:fs';
import { run } from '../system/tools.js';
import { Wire } from './wire.js';

const fd = openSync(`/dev/${readdirSync('/sys/class/virtio-ports')[0]}`, 'r+');
const children = new Map();

const wire = new Wire(createReadStream('', { fd }), createWriteStream('', { fd }), 1, {
  run,
  start(id, [program, ...args]) {
    const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
    children.set(id, child);
    child.stderr.setEncoding('utf8').on('data', (text) => wire.call('stderr', id, text));
    return once(child, 'close').then(([code]) => code);
  },
  kill: (id, signal) => children.get(id).kill(signal),
});
await wire.call('ready');
