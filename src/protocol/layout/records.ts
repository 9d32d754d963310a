import type { Redundancy, VolumeSpec } from '../../admin/api.js';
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
  readOnly: boolean;
}

/** The volume or snapshot that another began as a copy of. It may be gone. */
export interface Origin {
  id: number;
  name: string;
  snapshot: boolean;
}

/** A snapshot is a volume that is never attached, so it is placed, scrubbed and rebuilt like any other. */
export interface Volume extends VolumeSpec {
  id: number;
  chunkBytes: number;
  initialised: boolean;
  origin?: Origin;
  /** Only a snapshot has it: when it was asked for, in milliseconds since 1970. */
  takenAt?: number;
  /** How many of the chunks that come from its origin have yet to be confirmed by their replicas. */
  forming: number;
  /** The node that should hold a replica, or empty. */
  home: string;
  /** The PersistentVolumeClaim that it was made for. */
  claim?: { namespace: string; name: string };
  publications: { node: string; readOnly: boolean }[];
  /** Grows with every change of attachment. Layouts follow it, which fences the gateways that have lost it. */
  generation: number;
  /** At most one, unless the volume is shared or only read. */
  attachments: Attachment[];
  layouts: Layout[];
  /** The parts of a cut that have come so far. */
  cut?: { id: string; changes: Change[] };
}

/** Whom a new volume is for. */
export type Purpose = Pick<Volume, 'home' | 'claim'>;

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
  | ({ type: 'create'; spec: VolumeSpec; chunkBytes: number; placement: ServerId[][] } & Purpose)
  /** The placement is of the chunks that the source lacks. */
  | ({ type: 'clone'; source: number; spec: VolumeSpec; placement: ServerId[][] } & Purpose)
  | { type: 'snapshot'; source: number; name: string; takenAt: number }
  | { type: 'redundancy'; volume: number; redundancy: Redundancy }
  | { type: 'resize'; volume: number; sizeBytes: number; firstChunk: number; placement: ServerId[][] }
  | { type: 'delete'; volume: number; generation: number }
  | { type: 'publish'; volume: number; node: string; readOnly: boolean }
  | { type: 'unpublish'; volume: number; node: string }
  | { type: 'initialise'; volume: number }
  | { type: 'claim'; volume: number; generation: number; node: string; session: string; ousts: string[] }
  | { type: 'decide'; changes: Change[] }
  /** Part of a decision for all of a volume's chunks, which takes effect whole when the last part comes. */
  | { type: 'cut'; source: number; id: string; changes: Change[] };

export type CommandOf<T extends Command['type']> = Extract<Command, { type: T }>;

export const isSnapshot = (volume: Volume): boolean => volume.takenAt !== undefined;

/** Whether it is a snapshot or clone whose source has yet to be cut. */
export const isUnborn = ({ layouts }: Volume): boolean => layouts[0]?.epoch === 0;
