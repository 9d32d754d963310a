// The lab has no registry, so the images that the suite asks for are made from what is at hand.
import { copyFile, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { writeImageArchive } from '../../scripts/image/archive.js';
import { defaultTag } from '../../scripts/image/ashlar.js';
import { BUSYBOX_IMAGE, busyboxLayer } from '../kubernetes/lab/images.js';
import { PAUSE_IMAGE } from '../kubernetes/lab/node.js';

const REGISTRY = 'registry.k8s.io/e2e-test-images';

/** Images of which the suite wants only a shell and its usual commands, by the lab's image that stands in. */
const ALIASES = {
  'registry.k8s.io/pause:3.10.2': PAUSE_IMAGE,
  [`${REGISTRY}/busybox:1.37.0-2`]: BUSYBOX_IMAGE,
  [`${REGISTRY}/nginx:1.27.0-2`]: BUSYBOX_IMAGE,
  // For GNU dd's direct I/O.
  [`${REGISTRY}/glibc-dns-testing:2.1.1`]: defaultTag(),
};

export async function loadSuiteImages(lab, tools) {
  const dir = join(lab.dir, 'images');
  const [layer, archive] = [join(dir, 'agnhost'), join(dir, 'agnhost.tar')];
  await mkdir(layer);
  await copyFile(join(tools, 'agnhost'), join(layer, 'agnhost'));
  const layers = [busyboxLayer(dir), layer];
  await writeImageArchive(archive, { tag: `${REGISTRY}/agnhost:2.66.1`, entrypoint: ['/agnhost'], layers });
  for (const node of lab.nodes) {
    const images = (...args) => node.run(['ctr', '--namespace=k8s.io', 'images', ...args]);
    await images('import', archive);
    for (const [alias, image] of Object.entries(ALIASES)) await images('tag', image, alias);
  }
}
