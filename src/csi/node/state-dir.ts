import { mkdir, readFile, realpath, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { errnoOf, messageOf } from '../../base/errors.js';
import { invalid } from '../request.js';
import { readMounts } from './mounts.js';

const Use = z.object({
  role: z.enum(['staged', 'published']),
  /** A digest of the arguments, to tell a repeated call from a conflicting one. */
  options: z.string(),
  /** Whether it rules out publishing at another path. */
  sole: z.boolean(),
});
export type Use = z.infer<typeof Use>;

const Record = z.object({ version: z.literal(1), mounts: z.record(z.string(), Use) });

/**
 * Notes why each of a volume's mounts was made. The kernel's table alone says what is mounted: a note is written
 * before its mount and counts only while that exists. So a reboot voids every note, and none needs syncing.
 */
export class StateDir {
  private constructor(private readonly root: string) {}

  static async open(path: string): Promise<StateDir> {
    try {
      for (const part of ['volumes', 'images', 'read-only'])
        await mkdir(join(path, part), { recursive: true, mode: 0o700 });
      return new StateDir(await realpath(path));
    } catch (error) {
      throw invalid(`cannot use ${path} as the state directory: ${messageOf(error)}`);
    }
  }

  /** A directory for the image of a new file system. */
  imageDir(volume: string): string {
    return join(this.root, 'images', volume);
  }

  /** Where a bind mount is made read-only before a pod may see it. */
  readOnlyDir(volume: string): string {
    return join(this.root, 'read-only', volume);
  }

  /** The volume's noted mounts that exist now, by path. */
  async uses(volume: string): Promise<Map<string, Use>> {
    let noted: [string, Use][] = [];
    try {
      noted = Object.entries(Record.parse(JSON.parse(await readFile(this.file(volume), 'utf8'))).mounts);
    } catch (error) {
      // A power cut may leave the file torn, and then nothing is mounted.
      if (errnoOf(error) !== 'ENOENT' && !(error instanceof SyntaxError)) throw error;
    }
    const mounts = await readMounts();
    return new Map(noted.filter(([path]) => mounts.has(path)));
  }

  async note(volume: string, path: string, use: Use): Promise<void> {
    const mounts = Object.fromEntries((await this.uses(volume)).set(path, use));
    await writeFile(`${this.file(volume)}~`, JSON.stringify({ version: 1, mounts }));
    await rename(`${this.file(volume)}~`, this.file(volume));
  }

  async forget(volume: string): Promise<void> {
    for (const path of [this.file(volume), `${this.file(volume)}~`]) await rm(path, { force: true });
    await rm(this.imageDir(volume), { recursive: true, force: true });
  }

  private file(volume: string): string {
    return join(this.root, 'volumes', `${volume}.json`);
  }
}
