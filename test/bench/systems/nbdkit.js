import { existsSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../../cluster/harness.js';
import { nbdTarget } from '../fio.js';
import { serve } from '../programs.js';

/** One copy in a plain file, with every write synced: the limit for anything served over NBD from this disk. */
export async function withNbdkit(dir, sizeBytes, use) {
  const [image, socket, pidFile] = ['image', 'nbd.sock', 'pid'].map((name) => join(dir, name));
  writeFileSync(image, '');
  truncateSync(image, sizeBytes);
  const server = ['--foreground', '--unix', socket, '--pidfile', pidFile];
  const stop = serve('nbdkit', [...server, '--filter=fua', 'file', `file=${image}`, 'fuamode=force']);
  try {
    await until('nbdkit listens', () => existsSync(pidFile));
    return await use({ ...nbdTarget(`nbd+unix:///?socket=${encodeURI(socket)}`), dir });
  } finally {
    await stop();
    rmSync(dir, { recursive: true });
  }
}
