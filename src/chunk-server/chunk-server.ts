import { sleep } from '../base/clock.js';
import { AshlarError, messageOf } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { ChunkStore } from '../store/api.js';
import { claimStore } from './owner.js';
import { Service, type Counts, type ServiceOptions } from './service.js';

const REOPEN_DELAY_MS = 200;
const REOPEN_ATTEMPTS = 5;

export interface ChunkServerOptions extends ServiceOptions {
  /** Names the data directory in messages. */
  path: string;
  /** `after` is why the last store failed. */
  openStore(onFailure: (error: Error) => void, after?: Error): Promise<ChunkStore>;
  /** The server has stopped for good, and its process should exit. */
  onFatal(error: Error): void;
}

/** Runs a chunk server over a store. When the store fails, it forgets all it believed and recovers from the disk. */
export class ChunkServer {
  readonly counts: Counts = {
    readBytes: 0,
    writtenBytes: 0,
    resyncBytes: 0,
    scrubbedBytes: 0,
    checksumErrors: 0,
    repairedBlocks: 0,
    unrepairedBlocks: 0,
  };
  /** Undefined while the store is being recovered. */
  service: Service | undefined;

  private constructor(private readonly options: ChunkServerOptions) {}

  static async start(options: ChunkServerOptions): Promise<ChunkServer> {
    const server = new ChunkServer(options);
    await server.open();
    return server;
  }

  async stop(): Promise<void> {
    const { service } = this;
    this.service = undefined;
    service?.stop();
    await service?.store.close();
  }

  private async open(after?: Error): Promise<void> {
    const { options } = this;
    let failure: Error | undefined;
    let service: Service | undefined = undefined;
    const store = await options.openStore((error) => {
      failure = error;
      if (service && service === this.service) void this.recover(error);
    }, after);
    try {
      await claimStore(store, options.name, options.path);
      if (failure) throw failure;
      this.service = service = new Service(options, store, this.counts, (error) => {
        service?.stop();
        options.onFatal(error);
      });
    } catch (error) {
      await store.close().catch(() => undefined);
      throw error;
    }
    options.log.info({ name: options.name, id: store.id, chunks: service.replicas.size }, 'opened the store');
  }

  private async recover(cause: Error): Promise<void> {
    const { log, clock, path } = this.options;
    mark('server.store-reopened');
    log.error({ cause: cause.message }, 'the store failed; recovering it from its journal');
    await this.stop().catch(() => undefined);
    for (let attempt = 1; ; attempt++) {
      await sleep(clock, REOPEN_DELAY_MS * attempt);
      try {
        return await this.open(cause);
      } catch (error) {
        if (attempt < REOPEN_ATTEMPTS) continue;
        const reason = `the store in ${path} keeps failing: ${messageOf(error)}; check or replace its disk`;
        return this.options.onFatal(new AshlarError('unavailable', reason));
      }
    }
  }
}
