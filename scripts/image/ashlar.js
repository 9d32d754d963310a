// Assembles what the Dockerfile describes, without a container engine: Debian, Node, and Ashlar.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { chmod, cp, mkdir, symlink } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { parse } from 'yaml';
import { cachePath } from '../cache.js';
import { withScratch, writeImageArchive } from './archive.js';
import { nodeLayer } from './node.js';

const root = join(import.meta.dirname, '../..');
const readYaml = (path) => parse(readFileSync(join(root, path), 'utf8'));

export const chartValues = () => readYaml('charts/ashlar/values.yaml');
export const defaultTag = () => `${chartValues().image.repository}:${readYaml('charts/ashlar/Chart.yaml').appVersion}`;

export function debianLayer() {
  const script = join(import.meta.dirname, 'base.sh');
  const file = `${cachePath('debian', readFileSync(script) + readFileSync('/etc/os-release'))}.tar`;
  if (!existsSync(file)) {
    console.error(`Building the Debian base into ${file}. Delete that file to pick up Debian's updates.`);
    execFileSync(script, [file], { stdio: ['ignore', 2, 2] });
  }
  return file;
}

const runs = (path) => /^licen[cs]e/i.test(basename(path)) || !/\.(map|md|[cm]?ts)$|\/node_modules$/.test(path);

async function ashlarLayer(dir) {
  const { packages } = JSON.parse(readFileSync(join(root, 'package-lock.json'), 'utf8'));
  const { files, bin } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  // The lock file also lists optional packages for other platforms, which are not installed.
  const dependencies = Object.keys(packages).filter(
    (path) => path && !packages[path].dev && !path.includes('/@types/') && existsSync(join(root, path)),
  );
  const home = join(dir, 'opt/ashlar');
  for (const path of ['package.json', ...files, ...dependencies]) {
    await cp(join(root, path), join(home, path), { recursive: true, filter: runs });
  }
  await chmod(join(home, bin.ashlar), 0o755);
  await mkdir(join(dir, 'usr/local/bin'), { recursive: true });
  await symlink(join('/opt/ashlar', bin.ashlar), join(dir, 'usr/local/bin/ashlar'));
  return dir;
}

/** Writes the image of the last build of dist/. */
export function buildImage(file, tag = defaultTag()) {
  return withScratch(async (dir) => {
    const layers = [debianLayer(), await nodeLayer(join(dir, 'node')), await ashlarLayer(join(dir, 'ashlar'))];
    await writeImageArchive(file, { tag, entrypoint: ['ashlar'], layers });
  });
}
