import type { ChunkId } from '../../base/geometry.js';
import type { Range } from '../../store/api.js';
import type { Layout, ServerId } from '../layout/layout.js';
import type { ToReplica } from './messages.js';

/** Why an attempt did not take effect. After `epoch` it is made again; the others reach the client. */
export type AbortCause = 'epoch' | 'no-space' | 'deadline';
export type Failure = 'no-space' | 'deadline' | 'damaged' | 'fenced';

/** An operation within one chunk. `done` is called exactly once. */
export interface WriteOp extends Range {
  /** Undefined zeroes the range. */
  data: Buffer | undefined;
  done(failure?: Failure): void;
}

export interface ReadOp extends Range {
  /** `map` asks which parts are allocated. */
  kind: 'read' | 'map';
  done(failure: Failure | undefined, result?: Buffer | Range[]): void;
}

export interface HostEffects {
  send(server: ServerId, message: ToReplica): void;
  /** Asks the managers whether the chunk has an epoch after this one. */
  refresh(chunk: ChunkId, epoch: number): void;
  aborted(cause: AbortCause): void;
}

/** What the reading and the writing half of a host share. */
export interface HostState {
  readonly chunk: ChunkId;
  readonly minReplicas: number;
  /** 0 for none. */
  readonly deadlineMs: number;
  readonly effects: HostEffects;
  layout: Layout;
  /** Advancing this is the instant at which a write takes effect. */
  committed: number;
  /** The sum of the ticks so far. A process that was frozen therefore blames nobody for the time it missed. */
  time: number;
}

export const isOverdue = (state: HostState, since: number): boolean =>
  state.deadlineMs > 0 && state.time - since > state.deadlineMs;

export const overlaps = (a: Range, b: Range): boolean =>
  a.offset < b.offset + b.length && b.offset < a.offset + a.length;
