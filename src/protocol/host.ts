import type { ChunkId } from '../base/geometry.js';
import type { Range } from '../store/api.js';
import type { Layout, Rules, ServerId } from './layout/layout.js';
import type { Traffic } from './traffic.js';
import type { Message } from './wire.js';

/** Why an attempt did not take effect. After `epoch` and `conflict` it goes on; the others reach the client. */
export type AbortCause = 'epoch' | 'conflict' | 'no-space' | 'deadline';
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

/** What a host's core may ask of its gateway. */
export interface HostEffects {
  send(server: ServerId, message: Message): void;
  /** A write's data will not be sent again. */
  giveBack(data: Buffer): void;
  /** Asks the managers whether the chunk has an epoch after this one. */
  refresh(chunk: ChunkId, epoch: number): void;
  aborted(cause: AbortCause): void;
  /** `retries`: a request was sent again, or to another replica. `rounds`: a round trip of consensus. */
  count(what: 'retries' | 'rounds'): void;
  /** Whether the server is on the gateway's node. */
  isLocal(server: ServerId): boolean;
  /** Whether the server has lately left the gateway's messages unanswered. */
  isSilent(server: ServerId): boolean;
  /** Milliseconds on a clock that need agree with no other. */
  now(): number;
  random(): number;
}

export interface HostOptions {
  readonly chunk: ChunkId;
  readonly rules: Rules;
  /** This host's name among the layout's writers. Only one host ever has it. */
  readonly generation: number;
  readonly dissemination: 'auto' | 'fanout' | 'ring';
  /** 0 for none. */
  readonly deadlineMs: number;
  readonly traffic: Traffic;
  readonly effects: HostEffects;
  layout: Layout;
}

/** The gateway's side of a replication protocol, for one chunk. */
export interface Host {
  /** An idle host needs no ticks. */
  readonly idle: boolean;
  write(op: WriteOp): void;
  read(op: ReadOp): void;
  receive(from: ServerId, message: Message): void;
  /** Takes a later layout that still has it among the writers. */
  adopt(layout: Layout): void;
  /** The epoch is about to be sealed. Calls `done` once the replicas that answer hold the same writes. */
  drain(done: () => void): void;
  tick(elapsedMs: number): void;
  /** The host is not used again. */
  failAll(failure: Failure): void;
}
