import { messageOf } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { BATCH, type VolumeFacts } from '../protocol/layout/messages.js';
import type { Volume } from '../protocol/layout/records.js';
import { SILENCE_MS } from '../protocol/layout/timing.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import { addressesOf, type Context, type Peer } from './context.js';

/** How long a gateway has to finish with a volume that another one wants, before that one is refused. */
const YIELD_MS = 1000;

type Answer = Omit<MessageOf<'answer'>, 'type' | 'request'>;
type Asker = { node: string; publishedOnly: boolean };

interface Contact {
  link: Peer;
  heardAt: number;
  sessions: Map<number, { busy: boolean }>;
  unreachable: ServerId[];
}

const refusal = (code: NonNullable<Answer['error']>['code'], message: string): Answer => ({
  volumes: [],
  error: { code, message },
});

/** One manager's dealings with the gateways. Who gets a volume is a matter of manners; fencing makes it safe. */
export class Gateways {
  private readonly contacts = new Map<string, Contact>();
  /** Volumes that a second gateway is asking for. */
  private readonly wanted = new Map<number, { since: number; askedAt: number }>();

  constructor(
    private readonly context: Context,
    /** The volume's gateway has lost or regained a server. */
    private readonly reachChanged: (volume: Volume) => void,
  ) {}

  list(): { node: string; alive: boolean }[] {
    return [...this.contacts.keys()].sort().map((node) => ({ node, alive: this.living(node) !== undefined }));
  }

  /** The node whose gateway has a client on the volume. */
  userOf({ id, attachment }: Volume): string | undefined {
    return attachment && this.living(attachment.node)?.sessions.get(id)?.busy ? attachment.node : undefined;
  }

  isShunned({ attachment }: Volume, server: ServerId): boolean {
    return (attachment && this.living(attachment.node)?.unreachable.includes(server)) ?? false;
  }

  send(node: string, message: Message): void {
    this.living(node)?.link.send(message);
  }

  beat({ node, sessions, unreachable }: MessageOf<'gateway-beat'>, link: Peer): void {
    const { context } = this;
    const { state } = context;
    const changed = String(this.contacts.get(node)?.unreachable ?? []) !== String(unreachable);
    const byVolume = new Map(sessions.map((session) => [session.volume, session]));
    this.contacts.set(node, { link, heardAt: context.awake(), sessions: byVolume, unreachable });
    if (!context.view()) return;
    const revoked: [number, number][] = [];
    for (const { volume: id, generation } of sessions) {
      const volume = state.volumes.get(id);
      if (volume ? generation > 0 && volume.generation > generation : state.wasDeleted(id))
        revoked.push([id, generation]);
      if (volume && changed) this.reachChanged(volume);
    }
    for (const [id, { askedAt }] of this.wanted) if (context.awake() - askedAt > YIELD_MS) this.wanted.delete(id);
    const wanted = [...this.wanted.keys()].filter((id) => state.volumes.get(id)?.attachment?.node === node);
    link.send({
      type: 'gateway-news',
      cluster: state.cluster,
      revoked,
      wanted,
      addresses: addressesOf(state, unreachable),
    });
  }

  /** Only the director answers, and only when it can; the gateway keeps asking. */
  ask(message: MessageOf<'describe' | 'claim'>, link: Peer): void {
    if (!this.context.directs()) return;
    (message.type === 'describe' ? this.describe(message) : this.claim(message)).then(
      (answer) => answer && link.send({ type: 'answer', request: message.request, ...answer }),
      (error: unknown) =>
        this.context.log.debug({ node: message.node }, `left a gateway unanswered: ${messageOf(error)}`),
    );
  }

  private async describe(message: MessageOf<'describe'>): Promise<Answer> {
    const { state } = this.context;
    await this.context.propose({ type: 'barrier' });
    if (message.name === undefined) {
      const listed = [...state.volumes.values()].filter(
        (volume) => volume.id > message.after && !barred(volume, message),
      );
      return { volumes: listed.slice(0, BATCH).map((volume) => this.factsOf(volume)) };
    }
    const volume = state.named(message.name);
    if (!volume) return refusal('not-found', `there is no volume named ${JSON.stringify(message.name)}`);
    return barred(volume, message) ?? { volumes: [this.factsOf(volume)] };
  }

  private async claim(message: MessageOf<'claim'>): Promise<Answer | undefined> {
    const { volume: id, generation, node, session } = message;
    const volume = this.context.state.volumes.get(id);
    const outdated = refusal('unavailable', 'the volume has changed');
    if (volume?.attachment?.session === session) return { volumes: [this.factsOf(volume)] };
    if (volume?.generation !== generation || barred(volume, message)) return outdated;

    const holder = volume.attachment?.node;
    if (holder !== undefined && holder !== node) {
      const outcome = this.contest(id, holder);
      if (outcome === 'wait') return undefined;
      if (outcome === 'refuse') {
        mark('manager.claim-refused');
        return refusal('in-use', `the volume ${volume.name} is in use on ${holder}; close it there first`);
      }
      mark('manager.takeover');
    }
    await this.context.propose({ type: 'claim', volume: id, generation, node, session });
    this.wanted.delete(id);
    const after = this.context.state.volumes.get(id);
    return after?.attachment?.session === session ? { volumes: [this.factsOf(after)] } : outdated;
  }

  /** Whether the holder has died or let go, judged by a beat from after the contest began. */
  private contest(volume: number, holder: string): 'take' | 'wait' | 'refuse' {
    const now = this.context.awake();
    const since = this.wanted.get(volume)?.since ?? now;
    this.wanted.set(volume, { since, askedAt: now });
    const contact = this.contacts.get(holder);
    if (now - (contact?.heardAt ?? 0) > SILENCE_MS) return 'take';
    if (!contact || contact.heardAt <= since) return 'wait';
    const session = contact.sessions.get(volume);
    if (!session) return 'take';
    if (!session.busy || contact.heardAt - since < YIELD_MS) return 'wait';
    this.wanted.delete(volume);
    return 'refuse';
  }

  private factsOf({
    id,
    name,
    sizeBytes,
    chunkBytes,
    minReplicas,
    ioDeadlineMs,
    generation,
    attachment,
  }: Volume): VolumeFacts {
    const tenure = `${this.context.state.cluster}/${id}/${attachment?.since ?? 0}`;
    return { id, name, sizeBytes, chunkBytes, minReplicas, ioDeadlineMs, generation, tenure };
  }

  private living(node: string): Contact | undefined {
    const contact = this.contacts.get(node);
    return contact && this.context.awake() - contact.heardAt <= SILENCE_MS ? contact : undefined;
  }
}

function barred({ name, publishedTo }: Volume, { node, publishedOnly }: Asker): Answer | undefined {
  if (publishedTo === node || (!publishedTo && !publishedOnly)) return undefined;
  return refusal('in-use', `the volume ${name} is published to ${publishedTo || 'no node'}, not to ${node}`);
}
