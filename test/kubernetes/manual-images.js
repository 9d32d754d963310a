// The lab has no registry, so the images that the examples name are made from what is at hand.
import { readdirSync } from 'node:fs';
import { cp, mkdir, realpath, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { writeImageArchive } from '../../scripts/image/archive.js';
import { debianLayer } from '../../scripts/image/ashlar.js';
import { EXAMPLES, read } from '../unit/docs/pages.js';
import { BUSYBOX_IMAGE } from './lab/images.js';
import { run } from './lab/processes.js';

/** As much of the official image's behaviour as the example relies on. */
const entrypoint = (bin) => `#!/bin/bash -e
[ -s "$PGDATA/PG_VERSION" ] || ${bin}/initdb --username=postgres --pwfile=<(echo "\${POSTGRES_PASSWORD:?}")
exec ${bin}/postgres -c listen_addresses='*' -c unix_socket_directories=/var/run/postgresql
`;

/** Debian's PostgreSQL, and the libraries that it loads, over the base of Ashlar's image. */
async function postgresLayer(dir) {
  const [version] = readdirSync('/usr/lib/postgresql');
  const bin = `/usr/lib/postgresql/${version}/bin`;
  const programs = ['postgres', 'initdb', 'psql', 'pg_isready'].map((name) => join(bin, name));
  const libraries = (await run(['ldd', ...programs])).match(/(?<==> )\S+/g);
  const modules = ['plpgsql', 'dict_snowball'].map((name) => join(bin, `../lib/${name}.so`));
  for (const path of new Set([
    ...programs,
    ...libraries,
    ...modules,
    `/usr/share/postgresql/${version}`,
    '/usr/share/zoneinfo/UTC',
  ])) {
    // /lib is a link in the base, and must stay one.
    await cp(path, join(dir, await realpath(dirname(path)), basename(path)), { recursive: true, dereference: true });
  }
  for (const path of ['usr/local/bin', 'etc', 'run/postgresql']) await mkdir(join(dir, path), { recursive: true });
  const script = (name, text) => writeFile(join(dir, 'usr/local/bin', name), text, { mode: 0o755 });
  await script('entrypoint', entrypoint(bin));
  for (const client of ['psql', 'pg_isready']) await script(client, `#!/bin/sh\nexec ${bin}/${client} "$@"\n`);
  await writeFile(
    join(dir, 'etc/passwd'),
    'root:x:0:0::/root:/bin/sh\npostgres:x:999:999::/var/lib/postgresql:/bin/sh\n',
  );
  // As a tar, since a layer made from a directory has nothing that others than root may write to.
  await run(['chown', '999:999', join(dir, 'run/postgresql')]);
  await run(['tar', '--create', '--numeric-owner', '--mode=go+rX', `--file=${dir}.tar`, `--directory=${dir}`, '.']);
  return `${dir}.tar`;
}

export async function loadExampleImages(lab) {
  const named = (image) =>
    `docker.io/library/${new RegExp(`image: (${image}:\\S+)`).exec(EXAMPLES.map(read).join(''))[1]}`;
  const archive = join(lab.dir, 'images/postgres-image.tar');
  const layers = [debianLayer(), await postgresLayer(join(lab.dir, 'images/postgres'))];
  await writeImageArchive(archive, { tag: named('postgres'), entrypoint: ['entrypoint'], layers });
  for (const node of lab.nodes) {
    await node.run(['ctr', '--namespace=k8s.io', 'images', 'import', archive]);
    await node.run(['ctr', '--namespace=k8s.io', 'images', 'tag', BUSYBOX_IMAGE, named('busybox')]);
  }
}
