import { messageOf } from '../base/errors.js';
import { mark } from '../base/marks.js';
import { rulesOf, type ServerId } from '../protocol/layout/layout.js';
import { BATCH, type VolumeFacts } from '../protocol/layout/messages.js';
import { isSnapshot, isUnborn, type Volume } from '../protocol/layout/records.js';
import { attachmentAt, seatsOf } from '../protocol/layout/state.js';
import { SILENCE_MS } from '../protocol/layout/timing.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import { addressesOf, type Context, type Peer } from './context.js';

/** How long a gateway has to finish with a volume that another one wants, before that one is refused. */
const YIELD_MS = 1000;
/** How often a gateway is told of sessions that have ended. One that is in use finds out sooner, from its replicas. */
const CHECK_MS = 1000;

type Answer = Omit<MessageOf<'answer'>, 'type' | 'request'>;
type Asker = { node: string; publishedOnly: boolean };

interface Contact {
  link: Peer;
  heardAt: number;
  version: string;
  /** When a beat last showed `sessions` to be current. */
  listedAt: number;
  /** When they were last compared with the attachments. */
  checkedAt: number;
  sessions: Map<number, { generation: number; busy: boolean }>;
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

  /** The nodes whose gateways have a client on the volume. */
  usersOf({ id, attachments }: Volume): string[] {
    return attachments.map(({ node }) => node).filter((node) => this.living(node)?.sessions.get(id)?.busy);
  }

  isShunned({ attachments }: Volume, server: ServerId): boolean {
    return attachments.some(({ node }) => this.living(node)?.unreachable.includes(server));
  }

  /** Returns whether there is a gateway to send it to. */
  send(node: string, message: Message): boolean {
    const contact = this.living(node);
    contact?.link.send(message);
    return contact !== undefined;
  }

  beat({ node, version, sessions: listed, unreachable }: MessageOf<'gateway-beat'>, link: Peer): void {
    const { context } = this;
    const { state } = context;
    const heardAt = context.awake();
    const old = this.contacts.get(node) ?? {
      version: '',
      listedAt: 0,
      checkedAt: 0,
      sessions: new Map(),
      unreachable: [],
    };
    const contact: Contact = { ...old, link, heardAt, unreachable };
    if (listed)
      Object.assign(contact, { version, sessions: new Map(listed.map((session) => [session.volume, session])) });
    if (contact.version === version) contact.listedAt = heardAt;
    this.contacts.set(node, contact);
    if (!context.view()) return;

    const changed = String(old.unreachable) !== String(unreachable);
    const revoked: [number, number][] = [];
    const due = changed || heardAt - contact.checkedAt >= CHECK_MS;
    if (due) contact.checkedAt = heardAt;
    for (const [id, { generation }] of due ? contact.sessions : []) {
      const volume = state.volumes.get(id);
      if (volume ? hasEnded(volume, generation) : state.wasDeleted(id)) revoked.push([id, generation]);
      if (volume && changed) this.reachChanged(volume);
    }
    for (const [id, { askedAt }] of this.wanted) if (heardAt - askedAt > YIELD_MS) this.wanted.delete(id);
    const wanted = [...this.wanted.keys()].filter((id) => contact.sessions.has(id));
    link.send({
      type: 'gateway-news',
      cluster: state.cluster,
      version: contact.version,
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
        (volume) => volume.id > message.after && !isSnapshot(volume) && !barred(volume, message),
      );
      return { volumes: listed.slice(0, BATCH).map((volume) => this.factsOf(volume, message.node)) };
    }
    const volume = state.named(message.name);
    if (!volume) return refusal('not-found', `there is no volume named ${JSON.stringify(message.name)}`);
    return barred(volume, message) ?? { volumes: [this.factsOf(volume, message.node)] };
  }

  private async claim(message: MessageOf<'claim'>): Promise<Answer | undefined> {
    const { volume: id, generation, node, session } = message;
    const granted = (): Answer | undefined => {
      const now = this.context.state.volumes.get(id);
      return now && attachmentAt(now, node)?.session === session ? { volumes: [this.factsOf(now, node)] } : undefined;
    };
    const volume = this.context.state.volumes.get(id);
    const outdated = refusal('unavailable', 'the volume has changed');
    if (volume?.generation !== generation || barred(volume, message)) return granted() ?? outdated;

    if (isUnborn(volume)) return undefined;
    const holders = volume.attachments.map((other) => other.node).filter((other) => other !== node);
    const outcomes = holders.length < seatsOf(volume) ? undefined : holders.map((holder) => this.contest(id, holder));
    const ousts = holders.filter((_, index) => outcomes?.[index] === 'take');
    if (outcomes && ousts.length === 0) {
      if (outcomes.includes('wait')) return undefined;
      mark('manager.claim-refused');
      this.wanted.delete(id);
      const advice = seatsOf(volume) > 1 ? `at most ${holders.length} gateways can share it` : 'close it there first';
      return refusal('in-use', `the volume ${volume.name} is in use on ${holders.join(', ')}; ${advice}`);
    }
    if (ousts.length > 0) mark('manager.takeover');
    await this.context.propose({ type: 'claim', volume: id, generation, node, session, ousts });
    this.wanted.delete(id);
    return granted() ?? outdated;
  }

  /** Whether the holder has died or let go, judged by a beat from after the contest began. */
  private contest(volume: number, holder: string): 'take' | 'wait' | 'refuse' {
    const now = this.context.awake();
    const since = this.wanted.get(volume)?.since ?? now;
    this.wanted.set(volume, { since, askedAt: now });
    const contact = this.contacts.get(holder);
    if (now - (contact?.heardAt ?? 0) > SILENCE_MS) return 'take';
    if (!contact || contact.listedAt <= since) return 'wait';
    const session = contact.sessions.get(volume);
    if (!session) return 'take';
    return session.busy && contact.listedAt - since >= YIELD_MS ? 'refuse' : 'wait';
  }

  private factsOf(volume: Volume, node: string): VolumeFacts {
    const { id, name, sizeBytes, chunkBytes, dissemination, ioDeadlineMs, generation: latest } = volume;
    const { generation = 0, since = 0, readOnly = false } = attachmentAt(volume, node) ?? {};
    const tenure = `${this.context.state.cluster}/${id}/${since}`;
    return {
      id,
      name,
      sizeBytes,
      chunkBytes,
      rules: rulesOf(volume),
      dissemination,
      ioDeadlineMs,
      latest,
      generation,
      tenure,
      readOnly,
      ...(volume.claim && { claim: volume.claim }),
    };
  }

  private living(node: string): Contact | undefined {
    const contact = this.contacts.get(node);
    return contact && this.context.awake() - contact.heardAt <= SILENCE_MS ? contact : undefined;
  }
}

/** A manager that has not reached the generation yet knows nothing of it. */
const hasEnded = (volume: Volume, generation: number): boolean =>
  generation > 0 && generation <= volume.generation && !volume.attachments.some((it) => it.generation === generation);

function barred({ name, publications }: Volume, { node, publishedOnly }: Asker): Answer | undefined {
  if (publications.length === 0 ? !publishedOnly : publications.some((it) => it.node === node)) return undefined;
  const others = publications.length > 1 ? `${publications.length} other nodes` : (publications[0]?.node ?? 'no node');
  return refusal('in-use', `the volume ${name} is published to ${others}, not to ${node}`);
}
