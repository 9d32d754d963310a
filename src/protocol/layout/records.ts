import type { VolumeSpec } from '../../admin/api.js';
import type { ChunkId } from '../../base/geometry.js';
import type { Layout, ServerId } from './layout.js';

export interface ServerFacts {
  id: ServerId;
  name: string;
  node: string;
  address: string;
  capacityBytes: number;
}

export interface Server extends ServerFacts {
  /**
   * Managers grant leases only while it is `up`. It goes from `suspect` to `down` when a majority have said that their
   * last grant has run out; a lease needs a majority of grants, so a server that is down has none.
   */
  state: 'up' | 'suspect' | 'down';
  /** New each time it comes up, and greater than any other so far. */
  term: number;
  lapsedAt: number[];
  draining: boolean;
  /** Grows whenever it may hold a copy that is no longer needed. */
  revision: number;
}

export interface Attachment {
  node: string;
  session: string;
  generation: number;
  /** The generation from which this node has had the volume without a break. */
  since: number;
}

export interface Volume extends VolumeSpec {
  id: number;
  chunkBytes: number;
  initialised: boolean;
  publishedTo: string;
  /** Grows with every change of attachment. Layouts follow it, which fences the gateways that have lost it. */
  generation: number;
  /** At most one, unless the volume is shared. */
  attachments: Attachment[];
  layouts: Layout[];
}

export interface Change {
  chunk: ChunkId;
  /** Its epoch must be the next one. */
  layout: Layout;
  /** The servers of the old layout that did not report. Each must be down, or it could still answer reads. */
  silent: ServerId[];
}

/** The entries of the managers' log. Anything chosen, such as a placement, is in the entry, never redone on replay. */
export type Command =
  | { type: 'found'; cluster: string }
  | { type: 'barrier' }
  | { type: 'node'; name: string; labels: Record<string, string> }
  | { type: 'register'; server: ServerFacts }
  | { type: 'suspect'; server: ServerId; term: number }
  | { type: 'lapsed'; server: ServerId; term: number; manager: number; majority: number }
  | { type: 'drain'; server: ServerId; draining: boolean }
  | { type: 'remove'; server: ServerId; forGood: boolean }
  | { type: 'create'; spec: VolumeSpec; chunkBytes: number; placement: ServerId[][] }
  | { type: 'resize'; volume: number; sizeBytes: number; firstChunk: number; placement: ServerId[][] }
  | { type: 'delete'; volume: number; generation: number }
  | { type: 'publish'; volume: number; node: string }
  | { type: 'unpublish'; volume: number; node: string }
  | { type: 'initialise'; volume: number }
  | { type: 'claim'; volume: number; generation: number; node: string; session: string; ousts: string[] }
  | { type: 'decide'; changes: Change[] };
