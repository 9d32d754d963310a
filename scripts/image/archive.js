import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdtemp, rm, stat, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';

const tar = (...args) => promisify(execFile)('tar', ['--create', '--owner=0', '--group=0', '--numeric-owner', ...args]);

async function digest(file) {
  const hash = createHash('sha256');
  for await (const bytes of createReadStream(file)) hash.update(bytes);
  return `sha256:${hash.digest('hex')}`;
}

/** Runs `use` with a directory that is removed afterwards. */
export async function withScratch(use) {
  const dir = await mkdtemp(join(tmpdir(), 'ashlar-image-'));
  try {
    return await use(dir);
  } finally {
    await rm(dir, { recursive: true });
  }
}

/**
 * Writes an image in the format of `docker save`, which containerd, Podman, skopeo and kind read too.
 * Each layer is a tar file or a directory.
 */
export function writeImageArchive(file, { tag, entrypoint, layers }) {
  return withScratch(async (dir) => {
    const names = layers.map((_, index) => `layer-${index}.tar`);
    for (const [index, layer] of layers.entries()) {
      const target = join(dir, names[index]);
      if ((await stat(layer)).isFile()) await symlink(resolve(layer), target);
      // Readable by the containers that do not run as root, whatever the builder's umask.
      else await tar('--sort=name', '--mtime=@0', '--mode=u+rw,go=rX', '--file', target, '--directory', layer, '.');
    }
    const config = {
      os: 'linux',
      architecture: process.arch === 'x64' ? 'amd64' : process.arch,
      config: { Entrypoint: entrypoint, Env: ['PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'] },
      rootfs: { type: 'layers', diff_ids: await Promise.all(names.map((name) => digest(join(dir, name)))) },
    };
    const manifest = [{ Config: 'config.json', RepoTags: [tag], Layers: names }];
    await writeFile(join(dir, 'config.json'), JSON.stringify(config));
    await writeFile(join(dir, 'manifest.json'), JSON.stringify(manifest));
    await tar('--dereference', '--file', resolve(file), '--directory', dir, 'manifest.json', 'config.json', ...names);
  });
}
