// The image's layer with Node: the one that runs this script.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { cp, mkdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { basename, dirname, join, normalize } from 'node:path';

const HOME = '/opt/node';
const prefix = dirname(dirname(process.execPath));
const condaRecords = join(prefix, 'conda-meta');
const isConda = existsSync(condaRecords);

/** conda-forge's build loads libraries from the `lib` beside its `bin`. One from nodejs.org needs only Debian's. */
function ownLibraries() {
  const linked = execFileSync('ldd', [process.execPath], { encoding: 'utf8' });
  const paths = [...linked.matchAll(/=> (.+) \(0x/g)].map(([, path]) => normalize(path));
  if (isConda) return paths.filter((path) => dirname(path) === join(prefix, 'lib'));
  if (!linked.includes('libnode')) return [];
  throw new Error(`${process.execPath} needs libraries that the image lacks; use nodejs.org's or conda-forge's Node`);
}

/** As `[name, path]`. Those of a conda package stay where it was unpacked. */
function licences() {
  if (!isConda) return ['LICENSE', 'share/doc/nodejs/LICENSE'].map((it) => ['LICENSE', join(prefix, it)]);
  return readdirSync(condaRecords)
    .filter((file) => file.endsWith('.json'))
    .map((file) => JSON.parse(readFileSync(join(condaRecords, file), 'utf8')))
    .map(({ name, link }) => [name, join(link?.source ?? prefix, 'info/licenses')]);
}

/**
 * conda writes the place of its environment into the files. OpenSSL looks there for its configuration, and Node does not
 * start if that place is closed to its user. Slashes keep the length.
 */
async function copyProgram(from, to) {
  const bytes = await readFile(from);
  const place = Buffer.from(prefix);
  const moved = Buffer.alloc(place.length, '/');
  moved.write(HOME);
  if (isConda) for (let at = -1; (at = bytes.indexOf(place, at + 1)) >= 0;) moved.copy(bytes, at);
  await mkdir(dirname(to), { recursive: true });
  await writeFile(to, bytes, { mode: 0o755 });
}

export async function nodeLayer(dir) {
  const home = join(dir, HOME);
  await copyProgram(process.execPath, join(home, 'bin/node'));
  for (const path of ownLibraries()) await copyProgram(path, join(home, 'lib', basename(path)));
  for (const [name, path] of licences())
    if (existsSync(path)) await cp(path, join(home, 'doc', name), { recursive: true });
  await mkdir(join(dir, 'usr/local/bin'), { recursive: true });
  await symlink(join(HOME, 'bin/node'), join(dir, 'usr/local/bin/node'));
  return dir;
}
