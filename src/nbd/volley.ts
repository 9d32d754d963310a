import { AioContext, ControlBlocks } from '../base/aio-context.js';
import { addressOf } from '../base/buffers.js';
import { KiB } from '../base/geometry.js';
import { poller } from '../base/poller.js';
import { after, gather } from '../net/direct.js';
import type { Switchboard } from '../net/switchboard.js';

/** More than this is not worth copying, or waiting with. */
export const FOLLOWER_BYTES = 32 * KiB;
/** What one system call takes. */
export const SALVO = { sockets: 64, bytes: 256 * KiB };
/** After a turn with so many followers, that many turns have no leader. */
export const CROWD = { followers: 3, turns: 8 };
const PATIENCE_MS = 100;

type Context = Pick<AioContext, 'submit' | 'collect'>;

export interface Follower {
  /** Negative while nothing may be given to the kernel. */
  readonly descriptor: number;
  /** What it has to send. The volley takes off the front whatever the kernel accepts. */
  parts: Buffer[];
  readonly bytes: number;
  /** It must now send the rest itself, which is also how it learns of an error. */
  afterVolley(): void;
}

/**
 * Sends many connections their replies in one system call. One call for each would wake a client each time, which then
 * takes the core and its caches from the gateway. Unless there is a crowd, the first connection to send in a turn of the
 * event loop _leads_: it sends for itself, so that a lone client loses nothing, and fires the volley at the turn's end.
 */
export class Volley {
  private isDue = false;
  private crowdedTurns = 0;
  private followers: Follower[] = [];
  /** Opened when first needed. Where the kernel has none to give, each follower sends for itself. */
  private opened: { salvo: Salvo | undefined } | undefined;

  constructor(
    private readonly board: Switchboard | undefined,
    private readonly open = (): Context | undefined => AioContext.open(SALVO.sockets),
  ) {}

  /** False if the caller is to lead. */
  follow(follower: Follower): boolean {
    if (!this.isDue) {
      this.isDue = true;
      if (this.crowdedTurns === 0) return false;
      poller.atTurnEnd(this.fire);
    }
    this.followers.push(follower);
    return true;
  }

  readonly fire = (): void => {
    const { followers } = this;
    this.isDue = false;
    const isCrowded = followers.length >= CROWD.followers;
    this.crowdedTurns = isCrowded ? CROWD.turns : Math.max(0, this.crowdedTurns - 1);
    if (followers.length === 0) return;
    this.followers = [];
    if (followers.length > 1) this.salvo()?.send(followers);
    // Only now may other code run, which could otherwise send again what the kernel has taken.
    for (const follower of followers) follower.afterVolley();
    // While the others were sent theirs, many clients have asked again, and their connections are still in the cache.
    if (isCrowded) this.board?.sweep();
  };

  private salvo(): Salvo | undefined {
    if (!this.opened) {
      const context = this.open();
      this.opened = { salvo: context && new Salvo(context) };
    }
    return this.opened.salvo;
  }
}

/** Writes to sockets through asynchronous I/O. They do not block, so Linux ends each write within its submission. */
class Salvo {
  private readonly blocks = new ControlBlocks('write', SALVO.sockets);
  private readonly memory = Buffer.allocUnsafeSlow(SALVO.bytes);
  private readonly address = addressOf(this.memory);
  private loaded: Follower[] = [];
  private used = 0;
  private flying = 0;

  constructor(private readonly context: Context) {}

  send(followers: readonly Follower[]): void {
    for (const follower of followers) {
      const { descriptor, parts, bytes } = follower;
      if (bytes === 0 || bytes > FOLLOWER_BYTES || descriptor < 0) continue;
      if (this.loaded.length === SALVO.sockets || this.used + bytes > SALVO.bytes) this.submit();
      const slot = this.loaded.push(follower) - 1;
      const start = this.used;
      this.used = gather(parts, this.memory, start);
      this.blocks.set(slot, slot, descriptor, this.address + start, this.used - start, 0);
    }
    if (this.loaded.length > 0) this.submit();
  }

  private submit(): void {
    this.flying = this.context.submit(this.blocks, this.loaded.length);
    while (this.flying > 0) this.context.collect(PATIENCE_MS, this.ended);
    this.loaded = [];
    this.used = 0;
  }

  private readonly ended = (slot: number, bytes: number): void => {
    const follower = this.loaded[slot]!;
    this.flying--;
    if (bytes > 0) follower.parts = after(follower.parts, bytes);
  };
}
