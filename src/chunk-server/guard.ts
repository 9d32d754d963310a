import type { ChunkId } from '../base/geometry.js';
import type { Note } from '../protocol/mirror/note.js';
import { PEER } from '../protocol/rounds/messages.js';
import type { Message } from '../protocol/wire.js';
import type { Peer, Role } from '../tls/identity.js';

type Replicas = { get(chunk: ChunkId): { note: Note | undefined } | undefined };

function senderOf(message: Message): Role | undefined {
  switch (message.type) {
    case 'prewrite':
      // The first replica of the ring has checked the gateway.
      return message.forwarded ? 'chunk-server' : 'gateway';
    case 'exchange':
    case 'survey':
      return message.generation === PEER ? 'chunk-server' : 'gateway';
    case 'read':
    case 'commit':
    case 'probe':
    case 'intend':
    case 'abort':
    case 'map':
    case 'confirm':
    case 'ping':
      return 'gateway';
    case 'pull':
      return 'chunk-server';
    case 'seal':
    case 'open':
    case 'measure':
    case 'scrub':
      return 'manager';
    default:
      return undefined;
  }
}

/** Whether a chunk server may act on a message from a peer that has dialed it. */
export function permits(peer: Peer, message: Message, replicas: Replicas): boolean {
  if (senderOf(message) !== peer.role) {
    peer.refuse('role', `its role may not send this ${message.type} to a chunk server`);
    return false;
  }
  if (peer.role !== 'gateway' || !('chunk' in message && 'generation' in message)) return true;
  // A replica itself turns away other epochs and unknown writers, and an honest gateway that is behind must hear that.
  const note = replicas.get(message.chunk)?.note;
  if (note?.epoch !== message.epoch) return true;
  const slot = note.writers.indexOf(message.generation);
  if (slot < 0 ? note.nodes?.includes(peer.name) : note.nodes?.[slot] === peer.name) return true;
  peer.refuse('node', `its node does not have that attachment of the volume ${note.volume}`);
  return slot < 0;
}
