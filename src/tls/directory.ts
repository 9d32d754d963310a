import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Files } from './bundle.js';
import { Credentials } from './credentials.js';
import { describe, FILES, type Role } from './identity.js';

const POLL_MS = 500;
const NAMES = Object.values(FILES);

/** What a process's own certificate must say. */
export interface Expected {
  role: Role;
  name?: string;
}

/** Two readings that agree were not made across a change. */
function readSettled(dir: string): Files {
  for (let last: Files | undefined; ;) {
    const files = Object.fromEntries(NAMES.map((name) => [name, readFileSync(join(dir, name), 'utf8')]));
    if (isDeepStrictEqual(files, last)) return files;
    last = files;
  }
}

/** Credentials that follow a directory. It is polled: a watch would stay on the files that a swapped link has left. */
class DirectoryCredentials extends Credentials {
  private timer: NodeJS.Timeout | undefined;
  private seen: Files | undefined;
  private complaint: string | undefined;

  constructor(
    private readonly dir: string,
    private loaded: Files,
    private readonly logger: Log,
  ) {
    super(loaded, logger);
    this.timer = setTimeout(() => void this.poll(), POLL_MS).unref();
  }

  override close(): void {
    super.close();
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private async poll(): Promise<void> {
    const { dir, seen } = this;
    try {
      const read = async (name: string): Promise<[string, string]> => [name, await readFile(join(dir, name), 'utf8')];
      const files = (this.seen = Object.fromEntries(await Promise.all(NAMES.map(read))));
      // Files that are still being written get time to settle.
      if (!isDeepStrictEqual(files, seen)) return;
      if (!isDeepStrictEqual(files, this.loaded)) this.replace(files);
      this.loaded = files;
      this.complaint = undefined;
    } catch (error) {
      const complaint = `kept the certificates in use: ${messageOf(error)}`;
      if (complaint !== this.complaint) this.logger.error({ dir }, complaint);
      this.complaint = complaint;
    } finally {
      this.timer?.refresh();
    }
  }
}

/** Loads a `--tls-dir`, and again whenever it changes. */
export function openCredentials(dir: string, log: Log, expected?: Expected): Credentials {
  const unusable = (why: string): AshlarError =>
    new AshlarError('invalid', `cannot use the certificates in ${dir}: ${why}`);
  let credentials: Credentials;
  try {
    credentials = new DirectoryCredentials(dir, readSettled(dir), log);
  } catch (error) {
    throw unusable(messageOf(error));
  }
  const { identity } = credentials.bundle;
  const wanted = { role: expected?.role ?? identity.role, name: expected?.name ?? identity.name };
  if (isDeepStrictEqual(wanted, identity)) return credentials;
  credentials.close();
  throw unusable(`${FILES.certificate} is for ${describe(identity)}, not ${describe(wanted)}`);
}
