import { z } from 'zod';
import { assignment, count, rules, sealReport, serverId } from './layout.js';

const text = z.string().max(1024);
const addresses = z.record(serverId, text);
/** A chunk, and the newest epoch that the sender knows of it. */
const known = z.tuple([count, count]);
const message = <T extends string, S extends z.ZodRawShape>(type: T, shape: S) =>
  z.object({ type: z.literal(type), ...shape });

/** Why a replica needs the managers. For `behind` the newer layout is enough; the others call for a new epoch. */
const want = z.enum(['behind', 'sealed', 'unsettled', 'joined', 'damaged']);
export type Want = z.infer<typeof want>;

/** A copy in progress: its chunk, the stamp above which it copies blocks, and the offset that it has reached. */
const copyPosition = z.tuple([count, count, count]);
export type CopyPosition = z.infer<typeof copyPosition>;

const volume = z.object({
  id: count,
  name: text,
  sizeBytes: count,
  chunkBytes: count,
  rules,
  dissemination: z.enum(['auto', 'fanout', 'ring']),
  ioDeadlineMs: count,
  /** Of the volume's attachments. */
  latest: count,
  /** Of the asking node's attachment; 0 for none. */
  generation: count,
  tenure: text,
  readOnly: z.boolean(),
  /** For the labels of its metrics. */
  claim: z.object({ namespace: z.string(), name: z.string() }).optional(),
});
/** What a gateway must know of a volume. */
export type VolumeFacts = z.infer<typeof volume>;

const updates = {
  assignments: z.array(assignment),
  /** Copies to delete if they are older than the given epoch. */
  drops: z.array(known),
  addresses,
};

const chunkServerMessages = [
  message('server-beat', {
    server: serverId,
    /** Empty until the server has recorded its cluster. */
    cluster: text,
    name: text,
    node: text,
    address: text,
    sentAt: z.number(),
    capacityBytes: count,
    usedBytes: count,
    freeBytes: count,
    wants: z.array(z.tuple([count, count, want])),
    lookup: z.array(serverId),
  }),
  /** A term above 0 grants a lease, good once the server has taken inventory in that term. */
  message('server-news', { cluster: text, sentAt: z.number(), term: count, revision: count, addresses }),
  message('rejected', { reason: text }),
  message('inventory', { request: count, server: serverId, chunks: z.array(known) }),
  message('audited', { request: count, term: count, ...updates }),
  message('seal', { assignments: z.array(assignment), addresses }),
  message('sealed', { server: serverId, reports: z.array(sealReport) }),
  message('open', updates),
  /** Volume 0 stands for all. With `ahead`, it asks instead what lies ahead of those copies, and where its own are. */
  message('measure', { request: count, volume: count, ahead: z.array(copyPosition).optional() }),
  message('measured', {
    request: count,
    chunks: z.array(z.tuple([count, count])),
    positions: z.array(copyPosition).optional(),
  }),
  message('scrub', { request: count, token: text, volume: count }),
  message('scrubbed', {
    request: count,
    done: z.boolean(),
    checkedBytes: count,
    damagedBlocks: count,
    repairedBlocks: count,
  }),
] as const;

const gatewayMessages = [
  message('gateway-beat', {
    node: text,
    /** Names the list of sessions, which is left out for a manager that has it. */
    version: text,
    /** Generation 0 is a claim under way. A busy session has a client. */
    sessions: z.array(z.object({ volume: count, generation: count, busy: z.boolean() })).optional(),
    unreachable: z.array(serverId),
  }),
  message('gateway-news', {
    cluster: text,
    /** Of the list of sessions that the manager has. */
    version: text,
    /** Volumes and generations that have ended. */
    revoked: z.array(z.tuple([count, count])),
    /** Volumes that another gateway is waiting for. */
    wanted: z.array(count),
    /** For each unreachable server; empty if it is no longer part of the cluster. */
    addresses,
  }),
  /** Without a name it lists the volumes, from after the id `after`. */
  message('describe', { request: count, node: text, name: text.optional(), after: count, publishedOnly: z.boolean() }),
  /** Takes the attachment, if the volume's generation is still the one given. */
  message('claim', {
    request: count,
    node: text,
    volume: count,
    generation: count,
    session: text,
    publishedOnly: z.boolean(),
  }),
  message('answer', {
    request: count,
    volumes: z.array(volume),
    error: z.object({ code: z.enum(['not-found', 'in-use', 'unavailable']), message: text }).optional(),
  }),
  message('fetch', { chunks: z.array(known) }),
  message('layouts', { assignments: z.array(assignment), addresses, nodes: z.record(serverId, text) }),
  /** These epochs are about to be sealed. */
  message('drain', { chunks: z.array(known) }),
  message('drained', { chunks: z.array(known) }),
  message('ping', {}),
  message('pong', {}),
] as const;

export const controlMessage = z.discriminatedUnion('type', [
  ...chunkServerMessages,
  ...gatewayMessages,
  message('log', { from: count, body: z.looseObject({}) }),
]);
export type ControlMessage = z.infer<typeof controlMessage>;

/** The most chunks named in one message, which keeps it well under the frame limit. */
export const BATCH = 1024;

export const managerIdentity = (id: number): string => `manager-${id}`;
