import { AshlarError } from '../base/errors.js';
import type { Surroundings } from '../base/process.js';
import { randomId } from '../base/random.js';
import { Turns } from '../base/turns.js';
import type { BlockDevice, Exports } from '../nbd/device.js';
import { BATCH, type VolumeFacts } from '../protocol/layout/messages.js';
import { Handle } from './handle.js';
import type { ManagerLinks } from './manager-links.js';
import type { Session } from './session.js';

/** How long to wait for the managers before going on with what the gateway knows. */
const BRIEFLY_MS = 1000;
const PATIENTLY_MS = 5000;
const MAX_NAME_LENGTH = 1024;

/** The gateway's sessions. */
export interface Attachments {
  readonly sessions: ReadonlyMap<number, Session>;
  /** Volumes whose attachment has been asked for. */
  readonly claiming: Set<number>;
  begin(facts: VolumeFacts): Session;
  end(session: Session): void;
  /** Tells the managers which sessions have clients. */
  report(): void;
}

const noManagers = (): AshlarError =>
  new AshlarError('unavailable', 'the managers have no majority, or this gateway cannot reach them');

/** Turns a volume's name into a handle, attaching it if need be. */
export class GatewayExports implements Exports {
  /** One attempt to attach at a time, for each name. */
  private readonly turns = new Turns<string>();
  private readonly listings = new Turns<'list'>();
  private nextListing: Promise<string[]> | undefined;
  private stopped = false;

  constructor(
    private readonly options: Surroundings & { node: string; publishedOnly: boolean },
    private readonly managers: ManagerLinks,
    private readonly attachments: Attachments,
  ) {}

  stop(): void {
    this.stopped = true;
  }

  /** However many clients ask at once, one list is being fetched, and one more is waited for by all the rest. */
  list(): Promise<string[]> {
    return (this.nextListing ??= this.listings.take('list', async () => {
      this.nextListing = undefined;
      return (await this.volumes()).map(({ name }) => name);
    }));
  }

  async volumes(): Promise<VolumeFacts[]> {
    const all: VolumeFacts[] = [];
    for (;;) {
      const page = await this.managers.ask({ ...this.asker('describe'), after: all.at(-1)?.id ?? 0 }, PATIENTLY_MS);
      if (!page) throw noManagers();
      all.push(...page);
      if (page.length < BATCH) return all;
    }
  }

  async size(name: string): Promise<number> {
    const facts = await this.describe(name);
    if (!facts) throw noManagers();
    return facts.sizeBytes;
  }

  async open(name: string, signal: AbortSignal, onRevoked: () => void): Promise<BlockDevice> {
    const { attachments } = this;
    while (!signal.aborted && !this.stopped) {
      const session = await this.turns.take(name, () =>
        signal.aborted ? Promise.resolve(undefined) : this.attach(name),
      );
      if (!session || session.ended) continue;
      let opened = false;
      const revoke = (): void => (opened ? onRevoked() : undefined);
      const close = (): void => {
        if (session.handles.delete(revoke) && session.handles.size === 0) attachments.report();
      };
      if (session.handles.add(revoke).size === 1) attachments.report();
      const { sizeBytes } = session.facts;
      await session.ready(signal);
      opened = !session.ended && !signal.aborted;
      if (opened) {
        session.openedBytes = Math.max(session.openedBytes, sizeBytes);
        return new Handle(session, this.options.clock, close);
      }
      close();
    }
    throw new AshlarError('unavailable', `gave up opening ${name}`);
  }

  /** Undefined if it is worth another try. */
  private async attach(name: string): Promise<Session | undefined> {
    const { attachments } = this;
    const facts = await this.describe(name);
    if (!facts) return undefined;
    const held = attachments.sessions.get(facts.id);
    if (held?.facts.generation === facts.generation) {
      held.grow(facts.sizeBytes);
      return held;
    }
    if (held) attachments.end(held);
    attachments.claiming.add(facts.id);
    try {
      const claim = { volume: facts.id, generation: facts.latest, session: randomId(this.options.random) };
      const granted = await this.managers.ask({ ...this.asker('claim'), ...claim }, PATIENTLY_MS);
      return granted?.[0] && !this.stopped ? attachments.begin(granted[0]) : undefined;
    } catch (error) {
      if (error instanceof AshlarError && error.code === 'unavailable') return undefined;
      throw error;
    } finally {
      attachments.claiming.delete(facts.id);
    }
  }

  /** What the managers say of the volume; failing that, what its session here knows. */
  private async describe(name: string): Promise<VolumeFacts | undefined> {
    if (name.length > MAX_NAME_LENGTH) throw new AshlarError('not-found', 'there is no volume with so long a name');
    const known = (): VolumeFacts | undefined =>
      [...this.attachments.sessions.values()].findLast(({ facts }) => facts.name === name)?.facts;
    if (known() && !this.managers.reachable) return known();
    const question = { ...this.asker('describe'), name, after: 0 };
    return (await this.managers.ask(question, known() ? BRIEFLY_MS : PATIENTLY_MS))?.[0] ?? known();
  }

  private asker<T extends string>(type: T): { type: T; node: string; publishedOnly: boolean } {
    return { type, node: this.options.node, publishedOnly: this.options.publishedOnly };
  }
}
