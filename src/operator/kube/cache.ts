import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { failedWith, type KubeApi, KubeError } from './api.js';

interface Stored {
  metadata?: { name?: string; namespace?: string; resourceVersion?: string; managedFields?: unknown };
}

type WatchEvent<T> =
  | { type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; object: T }
  | { type: 'ERROR'; object: { code: number; message: string } };

export interface CacheOptions {
  api: KubeApi;
  log: Log;
  onChange: () => void;
  /** How long one watch lasts. A connection that died in silence is noticed soon after. */
  watchMs?: number;
}

const [FIRST_RETRY_MS, LAST_RETRY_MS] = [200, 5000];

/** A copy of one collection, kept current by a watch, and listed afresh whenever the watch fails. */
export class Cache<T extends Stored> {
  private items = new Map<string, T>();
  /** False until the first list: an empty cache does not mean an empty collection. */
  synced = false;
  /** False from the loss of a watch until the next list. */
  current = false;
  private version = 0;

  constructor(
    readonly path: string,
    private readonly options: CacheOptions,
    private readonly labelSelector = '',
  ) {}

  list(): T[] {
    return [...this.items.values()];
  }

  get(name: string, namespace = ''): T | undefined {
    return this.items.get(`${namespace}/${name}`);
  }

  /** Takes the answer to a write, so that the next decision need not wait for the watch to bring it. */
  remember(item: T): T {
    if (versionOf(item) > this.version) this.keep(item);
    return item;
  }

  /** Runs until `signal` aborts, and never throws. */
  async run(signal: AbortSignal): Promise<void> {
    for (let retry = FIRST_RETRY_MS; !signal.aborted; retry = Math.min(2 * retry, LAST_RETRY_MS)) {
      try {
        let version = await this.fill();
        while (!signal.aborted) {
          version = await this.follow(version, signal);
          retry = FIRST_RETRY_MS;
          await sleep(retry);
        }
      } catch (error) {
        this.current = false;
        if (signal.aborted) return;
        // 410 only says that the server no longer has the history.
        const level = failedWith(error, 410) ? 'debug' : 'warn';
        this.options.log[level]({ path: this.path, error: messageOf(error) }, 'lost a watch; listing again');
        await sleep(retry);
      }
    }
  }

  private url(query: Record<string, string>): string {
    return `${this.path}?${new URLSearchParams({ labelSelector: this.labelSelector, ...query }).toString()}`;
  }

  private async fill(): Promise<string> {
    const list = await this.options.api.get<{ items: T[]; metadata: { resourceVersion: string } }>(this.url({}));
    this.items = new Map();
    for (const item of list.items) this.keep(item);
    this.version = versionOf(list);
    this.synced = this.current = true;
    this.options.onChange();
    return list.metadata.resourceVersion;
  }

  private async follow(resourceVersion: string, signal: AbortSignal): Promise<string> {
    const { api, onChange, watchMs = 60_000 } = this.options;
    const timeoutSeconds = String(Math.ceil(watchMs / 1000));
    const url = this.url({ watch: 'true', allowWatchBookmarks: 'true', resourceVersion, timeoutSeconds });
    const watch = new AbortController();
    const end = (): void => watch.abort();
    const overdue = setTimeout(end, 1.25 * watchMs);
    signal.addEventListener('abort', end);
    try {
      for await (const event of api.stream<WatchEvent<T>>(url, watch.signal)) {
        if (event.type === 'ERROR') throw new KubeError(event.object.code, event.object.message);
        resourceVersion = event.object.metadata?.resourceVersion ?? resourceVersion;
        this.version = Number(resourceVersion);
        if (event.type === 'BOOKMARK') continue;
        if (event.type === 'DELETED') this.items.delete(keyOf(event.object));
        else this.keep(event.object);
        onChange();
      }
      return resourceVersion;
    } finally {
      clearTimeout(overdue);
      signal.removeEventListener('abort', end);
    }
  }

  private keep(item: T): void {
    const held = this.items.get(keyOf(item));
    if (held && versionOf(held) > versionOf(item)) return;
    delete item.metadata?.managedFields;
    this.items.set(keyOf(item), item);
  }
}

const keyOf = ({ metadata }: Stored): string => `${metadata?.namespace ?? ''}/${metadata?.name}`;
const versionOf = ({ metadata }: Stored): number => Number(metadata?.resourceVersion);
