import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { AshlarError } from '../base/errors.js';
import { PLAN_FILE } from './cluster-file.js';
import { readJson, writeJson } from './files.js';
import { reserve, reserveFreePort } from './ports.js';

export interface Settings {
  managers: number;
  chunkServers: number;
  gateways: number;
  capacity?: number;
  rebuildAfter?: number;
  scrubRate?: number;
  verifyWrites?: boolean;
  paired?: boolean;
  tls?: boolean;
}

const FORMAT = 1;
const DEFAULTS: Settings = { managers: 3, chunkServers: 3, gateways: 1 };
/** How long the processes of a run that was just killed may take to let go of their ports. */
const RELEASE_MS = 3000;

interface PlanFile {
  format: number;
  settings: Settings;
  ports: Record<string, number>;
  /** Data directories made so far. One that has since vanished is a lost disk, and is not made again. */
  created: string[];
}

/** What a local cluster remembers from one run to the next. Settings that are not given keep their last value. */
export class Plan {
  private readonly file: PlanFile;
  private readonly releasedBy = performance.now() + RELEASE_MS;
  /** Undefined for a new cluster. */
  readonly previous: Settings | undefined;

  constructor(
    private readonly dir: string,
    given: Partial<Settings>,
  ) {
    const path = join(dir, PLAN_FILE);
    const old = readJson(path) as Partial<PlanFile> | null | undefined;
    if (old !== undefined && !(old?.format === FORMAT && old.settings && old.ports && old.created)) {
      throw new AshlarError('invalid', `${path} was not written by this version of Ashlar: use another directory`);
    }
    this.previous = old?.settings;
    const settings = { ...DEFAULTS, ...this.previous, ...given };
    if (this.previous && settings.managers !== this.previous.managers) {
      const reason = `was founded with --managers ${this.previous.managers}, which cannot change`;
      throw new AshlarError('invalid', `the cluster in ${dir} ${reason}: leave the flag out`);
    }
    if (this.previous && settings.paired && !this.previous.paired) {
      throw new AshlarError('invalid', `the cluster in ${dir} was created without --paired: leave the flag out`);
    }
    this.file = { format: FORMAT, ports: {}, created: [], ...old, settings };
  }

  get settings(): Settings {
    return this.file.settings;
  }

  /** The port that `use` had before, if it is still free. */
  async port(use: string): Promise<number> {
    const old = this.file.ports[use];
    while (old !== undefined) {
      if (await reserve(old)) return old;
      if (performance.now() > this.releasedBy) break;
      await sleep(100);
    }
    return (this.file.ports[use] = await reserveFreePort());
  }

  dataDir(name: string): string {
    const path = join(this.dir, name);
    if (!this.file.created.includes(name)) {
      mkdirSync(path, { recursive: true, mode: 0o700 });
      this.file.created.push(name);
    }
    return path;
  }

  save(): void {
    writeJson(join(this.dir, PLAN_FILE), this.file);
  }
}
