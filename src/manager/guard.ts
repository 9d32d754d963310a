import type { ClusterState } from '../protocol/layout/state.js';
import type { Message } from '../protocol/wire.js';
import type { Peer, Role } from '../tls/identity.js';

const SENDERS: Partial<Record<Message['type'], Role>> = {
  log: 'manager',
  'server-beat': 'chunk-server',
  inventory: 'chunk-server',
  sealed: 'chunk-server',
  measured: 'chunk-server',
  scrubbed: 'chunk-server',
  'gateway-beat': 'gateway',
  describe: 'gateway',
  claim: 'gateway',
  // A gateway that has lost a volume still needs its layouts, for the fate of its last writes. They give no access.
  fetch: 'gateway',
  drained: 'gateway',
};

/** What a manager may act on of a message from a peer with a certificate. Undefined if nothing. */
export function screen(
  message: Message,
  peer: Peer,
  state: ClusterState,
  allowUnpublished: boolean,
): Message | undefined {
  if (SENDERS[message.type] !== peer.role)
    return void peer.refuse('role', `its role may not send ${message.type} to a manager`);
  if ('node' in message && message.node !== peer.name)
    return void peer.refuse('node', `it speaks for the node ${JSON.stringify(message.node)}`);
  const server = 'server' in message ? state.servers.get(message.server) : undefined;
  if (server && server.node !== peer.name)
    return void peer.refuse('node', `it speaks for the chunk server ${server.name}, which is on ${server.node}`);
  if (message.type !== 'describe' && message.type !== 'claim') return message;

  // The question goes on, so that the gateway's client is told why it cannot have the volume.
  const volume = message.type === 'claim' ? state.volumes.get(message.volume) : state.named(message.name ?? '');
  const { publications = [] } = volume ?? {};
  const allowed = publications.length === 0 ? allowUnpublished : publications.some(({ node }) => node === peer.name);
  if (volume && !allowed) peer.refuse('node', `the volume ${volume.name} is not published to its node`);
  return allowUnpublished ? message : { ...message, publishedOnly: true };
}
