/** Names a proposal: the attachment generation that made it, and a number that this generation never uses again. */
export interface WriteId {
  readonly writer: number;
  readonly serial: number;
}

/** Stands for a block's bytes, which travel beside it. Two values are the same only if their ids are. */
export interface Value extends WriteId {
  /** All zeros, so there are no bytes to store or send. */
  readonly zero: boolean;
  /** For each other writer, its last proposal among the decided values that this one was built on. */
  readonly receipts: readonly WriteId[];
}

/** What a replica keeps of a block, and all that clients and replicas tell each other. */
export interface Tuple {
  readonly value: Value;
  readonly round: number;
  /** The last round in which another value was, or may be, in the running. */
  readonly rival: number;
}

/** How far ahead of every rival a majority must hold a value for it to be decided. */
export const LEAD = 2;

/** A block that was never written is decided, and zero. */
export const UNWRITTEN: Tuple = { value: { writer: 0, serial: 0, zero: true, receipts: [] }, round: LEAD, rival: 0 };

export const isSame = (a: WriteId, b: WriteId): boolean => a.serial === b.serial && a.writer === b.writer;

/** The higher round wins, and a tie keeps `held`. Returns `held` itself if nothing changes. */
export function merge(held: Tuple, incoming: Tuple): Tuple {
  const top = incoming.round > held.round ? incoming : held;
  const beaten = isSame(held.value, incoming.value) ? 0 : Math.min(held.round, incoming.round);
  const rival = Math.max(held.rival, incoming.rival, beaten);
  return rival === top.rival ? top : { value: top.value, round: top.round, rival };
}

/** The value that follows `base`. Receipts are kept only for `writers`: the others are fenced and will never ask. */
export function successor(base: Value, id: WriteId, zero: boolean, writers: readonly number[]): Value {
  const wanted = ({ writer }: WriteId): boolean => writer !== id.writer && writers.includes(writer);
  const receipts = base.receipts.filter(wanted);
  if (wanted(base)) receipts.push({ writer: base.writer, serial: base.serial });
  return { writer: id.writer, serial: id.serial, zero, receipts };
}
