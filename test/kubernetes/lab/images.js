import { copyFile, mkdir, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { writeImageArchive } from '../../../scripts/image/archive.js';
import { buildImage, chartValues } from '../../../scripts/image/ashlar.js';
import { PAUSE_IMAGE } from './node.js';
import { run } from './processes.js';

export const BUSYBOX_IMAGE = 'localhost/busybox:lab';

/** The layer of BusyBox that `buildImages` leaves in its directory. */
export const busyboxLayer = (dir) => join(dir, 'busybox');

/** Writes every image that the tests need, under the names that the chart asks for, and gives the archives' paths. */
export async function buildImages(dir, tools) {
  async function layerOf(name, program) {
    const layer = join(dir, name);
    await mkdir(join(layer, 'bin'), { recursive: true });
    await copyFile(program, join(layer, 'bin', name));
    return layer;
  }
  const busybox = await layerOf('busybox', '/bin/busybox');
  await mkdir(join(busybox, 'tmp'));
  const applets = (await run(['/bin/busybox', '--list'])).trim().split('\n');
  for (const applet of applets.filter((name) => name !== 'busybox'))
    await symlink('busybox', join(busybox, 'bin', applet));

  const sidecar = async (tag, name) => ({ tag, entrypoint: [name], layers: [await layerOf(name, join(tools, name))] });
  const { provisionerImage, attacherImage, resizerImage, snapshotterImage } = chartValues().csi;
  const images = [
    { tag: PAUSE_IMAGE, entrypoint: ['sleep', 'infinity'], layers: [busybox] },
    { tag: BUSYBOX_IMAGE, entrypoint: ['sh'], layers: [busybox] },
    await sidecar(provisionerImage, 'csi-provisioner'),
    await sidecar(attacherImage, 'csi-attacher'),
    await sidecar(resizerImage, 'csi-resizer'),
    await sidecar(snapshotterImage, 'csi-snapshotter'),
  ];
  const archives = [...images.keys(), 'ashlar'].map((name) => join(dir, `${name}.tar`));
  for (const [index, image] of images.entries()) await writeImageArchive(archives[index], image);
  await buildImage(archives.at(-1));
  return archives;
}
