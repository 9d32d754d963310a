import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { withScratch } from '../../scripts/image/archive.js';
import { run } from './lab/processes.js';

const script = join(import.meta.dirname, '../../scripts/image.js');

test('the image has this Node and the tools that the CSI driver runs, and nothing about the machine that built it', () =>
  withScratch(async (dir) => {
    await run([process.execPath, script, 'an image.tar'], { env: { ...process.env, INIT_CWD: dir } });
    await run(['tar', '-xf', join(dir, 'an image.tar'), '-C', dir]);
    const [{ RepoTags, Layers }] = JSON.parse(await run(['cat', join(dir, 'manifest.json')]));
    expect(RepoTags).toEqual([expect.stringMatching(/^localhost\/ashlar:\d/)]);

    const files = join(dir, 'files');
    mkdirSync(files);
    for (const layer of Layers) await run(['tar', '-xf', join(dir, layer), '-C', files]);
    for (const tool of ['mkfs.ext4', 'mkfs.xfs', 'mount', 'losetup', 'blkid', 'blkdiscard']) {
      await run(['chroot', files, tool, '-V']);
    }
    // The loader finds Node's own libraries through /proc. Some pods do not run as root.
    const inImage = ['unshare', '--pid', '--fork', '--mount-proc', '--root', files, '--setuid', '65534'];
    expect((await run([...inImage, '/usr/local/bin/node', '--print', 'process.version'])).trim()).toBe(process.version);
    const paths = (await run(['find', files, '-printf', '/%P\\n'])).split('\n');
    expect(paths).toContain('/opt/ashlar/bin/ashlar.js');
    expect(paths.filter((path) => /^\/(etc\/(apt|hostname|resolv)|var\/(log|lib\/apt))|\.npmrc/.test(path))).toEqual(
      [],
    );
  }));

test('a missing directory is named', () =>
  expect(run([process.execPath, script, '/no/such/dir/image.tar'])).rejects.toThrow('/no/such/dir does not exist'));
